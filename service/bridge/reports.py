"""Warnings that may come with every message: said at once, and then counted."""

import logging
from collections import Counter

log = logging.getLogger(__name__)


class Reports:
    def __init__(self) -> None:
        self._repeats: Counter[str] = Counter()

    def warn(self, event: str, detail: str) -> None:
        """`event` must hold nothing from outside, so that the count of events is bounded."""
        if event in self._repeats:
            self._repeats[event] += 1
        else:
            log.warning("%s: %s", event, detail)
            self._repeats[event] = 0

    def summarise(self) -> None:
        for event, count in self._repeats.items():
            if count:
                log.warning("%s: %d more since the last report", event, count)
        self._repeats.clear()
