"""Check a configuration against the estimator that it is to feed."""

import logging
from collections.abc import Collection, Iterable

from plant_models.suggestions import did_you_mean
from service.bridge.config import Config
from service.bridge.outputs import output_names
from service.client import Description
from service.errors import Refusal

log = logging.getLogger(__name__)


def check_names(config: Config, description: Description) -> None:
    def check(place: str, names: Iterable[str], valid: Collection[str], kind: str) -> None:
        for name in names:
            if name not in valid:
                raise Refusal(f'{place} has "{name}", which is not {kind}.{did_you_mean(name, valid)}')

    read, tags, owner = config.plant.read, [*description.sensors, *description.inputs], f'"{description.id}"'
    check(f"{config.protocol}.read", read, tags, f"a sensor or an input of {owner}")
    check(f"{config.protocol}.write", config.plant.write, output_names(description), f"a result of {owner}")
    check("samples.hold", config.samples.hold, read, f"in {config.protocol}.read")
    if isinstance(description.time, float):
        raise Refusal(
            f"service.estimator: {owner} has had numbers for times, and the bridge sends timestamps. "
            "Create another."
        )
    if unread := [name for name in tags if name not in read]:
        log.warning("%s.read has nothing for %s", config.protocol, ", ".join(unread))
