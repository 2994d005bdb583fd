"""The demo's two estimators, kept at the same sequence number."""

from plant_models import Model
from service.client import Client, Estimate
from service.demo.inputs import inputs_at

ROBUST, LEAST_SQUARES = "demo-robust", "demo-least-squares"

_LOSSES = {ROBUST: "redescending", LEAST_SQUARES: "least_squares"}


def open_estimators(client: Client, model: Model) -> Estimate | None:
    """Create both, or find them stored. Return the newest robust estimate, if there is one."""
    leader, follower = (client.create(id, model.name, loss=loss).sequence for id, loss in _LOSSES.items())
    if leader - follower not in (0, 1):  # Someone has deleted one, or posted to it.
        for id in _LOSSES:
            client.delete(id)
        return open_estimators(client, model)
    newest = client.estimate(ROBUST) if leader else None
    if newest and follower < leader:  # The last run ended between its two posts.
        readings = {name: reading.measured for name, reading in newest.sensors.items()}
        client.send(LEAST_SQUARES, newest.time, readings | inputs_at(model, leader - 1))
    return newest
