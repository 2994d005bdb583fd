"""The remedy for a misspelt key or name."""

from collections.abc import Iterable
from difflib import get_close_matches

LISTED_NAMES = 12
COMPARED_CHARACTERS = 100  # difflib is quadratic, and names arrive from outside.


def did_you_mean(name: str, valid: Iterable[str]) -> str:
    """Return a sentence, led by a space, with the nearest valid name or else a short list of them."""
    names = list(valid)
    if not names:
        return ""
    by_folded = {candidate.casefold()[:COMPARED_CHARACTERS]: candidate for candidate in names}
    if nearest := get_close_matches(name.casefold()[:COMPARED_CHARACTERS], by_folded, n=1):
        return f' Did you mean "{by_folded[nearest[0]]}"?'
    listed = ", ".join(f'"{candidate}"' for candidate in names[:LISTED_NAMES])
    rest = f" and {len(names) - LISTED_NAMES} more" if len(names) > LISTED_NAMES else ""
    return f" Choose from {listed}{rest}."
