"""What happened to an estimator: changes that its estimates show, and changes that someone asked for."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, get_args

Kind = Literal["sensor", "status", "setting", "target", "rewind"]

KINDS: tuple[Kind, ...] = get_args(Kind)
SHOWN_BY_ESTIMATES = frozenset({"sensor", "status"})


class Event(NamedTuple):
    sequence: int  # of the estimate that shows it, or of the newest when it was asked for
    time: float | str | None  # None before the first sample
    kind: Kind
    name: str | None
    before: Any
    after: Any
    reason: str | None = None


class Watcher:
    """Finds the events in consecutive estimates."""

    def __init__(self, troubles: Mapping[str, str]) -> None:
        self.troubles = dict(troubles)  # whatever is not ok after the last estimate, by kind and name
        self.events: list[Event] = []

    def add(self, estimate: Mapping[str, Any]) -> None:
        sequence = estimate["sequence"]
        time = estimate["time"]
        for name, report in ("estimate", estimate), ("control", estimate.get("control")):
            if report:
                self._note(sequence, time, "status", name, report["status"], report.get("reason"))
        # A delayed sensor's reading is in both places, and the late one has the time that it describes.
        readings = estimate["sensors"] | {reading["sensor"]: reading for reading in estimate.get("late", ())}
        for name, reading in readings.items():
            # A suspect or missing reading neither starts a fault nor ends one.
            if reading["health"] in ("ok", "rejected"):
                self._note(sequence, reading.get("time", time), "sensor", name, reading["health"], None)

    def _note(
        self, sequence: int, time: float | str, kind: Kind, name: str, now: str, reason: str | None
    ) -> None:
        key = f"{kind}.{name}"
        before = self.troubles.pop(key, "ok")
        if now != "ok":
            self.troubles[key] = now
        if now != before:
            self.events.append(Event(sequence, time, kind, name, before, now, reason))


def differences(
    sequence: int, time: float | str | None, kind: Kind, before: Mapping[str, Any], after: Mapping[str, Any]
) -> list[Event]:
    """An event for each setting or target that has changed."""
    changed = [name for name in after if after[name] != before[name]]
    return [Event(sequence, time, kind, name, before[name], after[name]) for name in changed]
