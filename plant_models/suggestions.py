"""The remedy for a misspelt key or name."""

from collections.abc import Iterable
from difflib import SequenceMatcher
from heapq import nlargest

LISTED_NAMES = 12
NEAR_ENOUGH = 0.6
COMPARED_CHARACTERS = 100  # difflib is quadratic, and names arrive from outside.
COMPARED_NAMES = 100  # Likewise: a linear-time bound on the likeness picks these from a long list.


def did_you_mean(name: str, valid: Iterable[str]) -> str:
    """Return a sentence, led by a space, with the nearest valid name or else a short list of them."""
    names = list(valid)
    if not names:
        return ""
    shortlist = names
    if len(names) > COMPARED_NAMES:
        shortlist = nlargest(
            COMPARED_NAMES, names, lambda other: _matcher(other.lower(), name.lower()).quick_ratio()
        )
    nearest = max(
        shortlist, key=lambda other: (_likeness(name.lower(), other.lower()), _likeness(name, other))
    )
    if _likeness(name.lower(), nearest.lower()) >= NEAR_ENOUGH:
        return f' Did you mean "{nearest}"?'
    listed = ", ".join(f'"{candidate}"' for candidate in names[:LISTED_NAMES])
    rest = f" and {len(names) - LISTED_NAMES} more" if len(names) > LISTED_NAMES else ""
    return f" Choose from {listed}{rest}."


def _likeness(first: str, second: str) -> float:
    return _matcher(first, second).ratio()


def _matcher(first: str, second: str) -> SequenceMatcher[str]:
    return SequenceMatcher(None, first[:COMPARED_CHARACTERS], second[:COMPARED_CHARACTERS])
