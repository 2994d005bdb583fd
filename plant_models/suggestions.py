"""The remedy for a misspelt key or name."""

from collections.abc import Iterable
from difflib import SequenceMatcher
from heapq import nlargest

MOST_LISTED = 60  # enough for every function, setting and key
NEAREST_LISTED = 10
NEAR_ENOUGH = 0.6
COMPARED_CHARACTERS = 100  # difflib is quadratic, and names arrive from outside.
COMPARED_NAMES = 100  # Likewise: a linear-time bound on the likeness picks these from a long list.


def did_you_mean(name: str, valid: Iterable[str]) -> str:
    """Return a sentence, led by a space: the one near name, or else all names, or the nearest of many."""
    names = list(valid)
    if not names:
        return ""
    ranked = _nearest_first(name, names)
    if _likeness(name.lower(), ranked[0].lower()) >= NEAR_ENOUGH:
        return f' Did you mean "{ranked[0]}"?'
    if len(names) <= MOST_LISTED:
        return f" Choose from {_quoted(names)}."
    return f" The nearest of the {len(names)} choices are {_quoted(ranked[:NEAREST_LISTED])}."


def _nearest_first(name: str, names: list[str]) -> list[str]:
    if len(names) > COMPARED_NAMES:
        names = nlargest(
            COMPARED_NAMES, names, lambda other: _matcher(other.lower(), name.lower()).quick_ratio()
        )
    return sorted(
        names,
        key=lambda other: (_likeness(name.lower(), other.lower()), _likeness(name, other)),
        reverse=True,
    )


def _quoted(names: list[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)


def _likeness(first: str, second: str) -> float:
    return _matcher(first, second).ratio()


def _matcher(first: str, second: str) -> SequenceMatcher[str]:
    return SequenceMatcher(None, first[:COMPARED_CHARACTERS], second[:COMPARED_CHARACTERS])
