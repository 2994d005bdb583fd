"""Which column of a log feeds which of a model's sensors and inputs."""

import logging
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from plant_models import Model
from service.errors import Refusal
from service.files.tables import BAD_SUFFIX, TRUTH_SUFFIX, as_text, column_names

logger = logging.getLogger(__name__)


class Columns(NamedTuple):
    """Positions in a row."""

    time: int | None
    values: dict[str, int]


def match_columns(header: Sequence[str], model: Model, place: str) -> Columns:
    """Match a header to a model, and warn of whatever is left over on either side."""
    wanted = column_names(model)
    found = {}
    for name, column in wanted.items():
        # The plain name is a fallback, unless the model has given that column to another variable.
        titles = [column, as_text(column)] + ([] if name in wanted.values() else [name])
        if title := next((title for title in titles if title in header), None):
            found[name] = title
    if not found.keys() & model.sensors:
        raise Refusal(
            f"{place}: no column matches a sensor. The header has {_quoted(header)}, and the model reads "
            f"{_quoted(wanted[name] for name in model.sensors)}. Separate the columns with commas, and "
            "rename them or set each sensor's `column` in the model."
        )

    # Sensors choose first, as one may well be called "T".
    spare = [title for title in header if title not in found.values()]
    time = next((title for word in ("time", "t") for title in spare if title.lower() == word), None)
    for title in [time, *found.values()]:
        if title and header.count(title) > 1:
            raise Refusal(f'{place}: more than one column is called "{title}". Rename all but one.')

    if time is None:
        logger.warning('%s: no "time" column, so rows are taken to be one sample_time apart.', place)
    if unread := [wanted[name] for name in model.sensors if name not in found]:
        logger.warning("%s: these sensors have no column, and so no readings: %s.", place, _quoted(unread))
    if unset := [wanted[name] for name in model.inputs if name not in found]:
        logger.warning("%s: these inputs have no column, and keep their defaults: %s.", place, _quoted(unset))
    spare = [title for title in spare if not title.endswith((TRUTH_SUFFIX, BAD_SUFFIX))]
    if unused := [title for title in spare if title and title != time]:
        logger.warning("%s: the model does not use these columns: %s.", place, _quoted(unused))
    positions = {name: header.index(title) for name, title in found.items()}
    return Columns(header.index(time) if time else None, positions)


def _quoted(titles: Iterable[str]) -> str:
    return ", ".join(f'"{title}"' for title in titles)
