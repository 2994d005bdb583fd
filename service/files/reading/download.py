"""The CSV of a service's history, where a state's estimate may have the title of a sensor."""

from service.files.reading.columns import Matcher
from service.files.tables import ESTIMATED_SUFFIX, SAMPLE_PREFIX


def is_download(titles: list[str]) -> bool:
    return titles[:2] == ["time", "status"] and SAMPLE_PREFIX + "time" in titles


def as_log_titles(titles: list[str], matcher: Matcher) -> list[str]:
    """The samples' columns get the titles that are sought, and the others ones that are passed over."""
    sought = {SAMPLE_PREFIX + name: title for name, title in matcher.wanted.items()}
    return [
        sought.get(title, title.removeprefix(SAMPLE_PREFIX))
        if title.startswith(SAMPLE_PREFIX)
        else title + ESTIMATED_SUFFIX
        for title in titles
    ]
