"""What a check reports."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

_LISTED = 8


class Finding(NamedTuple):
    """An error stops the model from running, and a warning spoils its estimates. A note is neither."""

    severity: Literal["error", "warning", "note"]
    message: str  # the place, the cause and the remedy


def listed(names: Iterable[str]) -> str:
    """Return "a, b and c", cut short if there are many."""
    shown = list(names)
    if len(shown) > _LISTED:
        shown[_LISTED - 1 :] = [f"{len(shown) - _LISTED + 1} more"]
    return f"{', '.join(shown[:-1])} and {shown[-1]}" if len(shown) > 1 else shown[0]
