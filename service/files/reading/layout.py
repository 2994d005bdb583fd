"""What each column or tag of a table is for, with a word about whatever is left over on either side."""

from collections.abc import Sequence
from typing import NamedTuple

from plant_models.suggestions import did_you_mean
from service.errors import Refusal
from service.files.reading.columns import ROLES, Found, Matcher, role_key, tag_of
from service.files.reading.extras import qualified_by
from service.files.reading.header import Header
from service.files.reading.source import Source, quoted
from service.files.reading.table import Table
from service.files.reading.titles import loose, same_unit, split_conditions, split_unit
from service.files.tables import BAD_SUFFIX, ESTIMATED_SUFFIX, PLANNED_SUFFIX, TRUTH_SUFFIX

MOST_TAGS = 100_000

# Of the columns that asmhe writes beside a log's
_OWN_SUFFIXES = TRUTH_SUFFIX, BAD_SUFFIX, PLANNED_SUFFIX, ESTIMATED_SUFFIX


class Contents(NamedTuple):
    """What a log offers the model."""

    source: Source
    header: Header
    noun: str  # "column" or "tag"
    titles: Sequence[str]
    found: Found


def match_columns(table: Table, matcher: Matcher) -> tuple[Contents, dict[str, int]]:
    """Report on a wide table. Also give the column of flags for each variable that has one."""
    header = table.header
    keys = {loose(title).replace(".", ""): position for position, title in enumerate(header.titles)}
    flags = {
        name: keys[key]
        for name, (position, *_) in header.variables.items()
        for tag in (tag_of(header.titles[position]), loose(split_unit(header.titles[position])[0]))
        for word in ROLES["quality"].split()
        if (key := tag.replace(".", "") + word) in keys and [keys[key]] not in header.variables.values()
    }
    contents = Contents(table.source, header, "column", header.titles, header.variables)
    _report(matcher, contents, [*flags.values(), *header.used])
    if header.rows_above < header.line and header.titles[0] == "1" and not matcher.chosen:
        table.source.warn(header.line, f"no header, so column 2 is taken as {quoted(header.variables)}.")
    for name, (position, *_) in header.variables.items():
        unit = table.unit(position)
        expected = matcher.unit_of(name)
        if unit and expected and not same_unit(unit, expected):
            notice = f'{name} is in "{unit}" here and "{expected}" in the model. Nothing is converted.'
            table.source.warn(header.line, notice)
    return contents, flags


def match_tags(table: Table, matcher: Matcher) -> tuple[Contents, dict[str, list[str]]]:
    """Report on a long table. Also give the variables that each tag feeds."""
    header = table.header
    place = table.source.place(header.line)
    # InfluxDB has a sensor's name under its field, its measurement or one of its own tags.
    others = [
        position
        for position, title in enumerate(header.titles)
        if role_key(title) in ROLES["tag"].split()
        and position not in header.used
        and "tag" not in matcher.chosen
    ]
    tags = _tags_in(table, header.roles["tag"][0])
    for position in others:
        if matcher.variables(tags).keys() & matcher.anchors:
            break
        if matcher.variables(rivals := _tags_in(table, position)).keys() & matcher.anchors:
            header.roles["tag"] = [position]
            tags = rivals
    value = header.titles[header.roles["value"][0]]
    if role_key(value) not in ROLES["value"].split() and "value" not in matcher.chosen:
        table.source.warn(header.line, f'"{value}" is taken as the value. --map value=COLUMN overrides.')
    found = matcher.variables(tags)
    if not found.keys() & matcher.anchors:
        raise Refusal(
            f"{place}: no tag matches {matcher.sought}. The log has {quoted(tags) or 'none'}, and the model "
            f"reads {quoted(matcher.sought_titles)}. Give --map NAME=TAG."
        )
    contents = Contents(table.source, header, "tag", tags, found)
    _report(matcher, contents, [])
    feeds: dict[str, list[str]] = {}
    for name, positions in found.items():
        if len({loose(tags[each]) for each in positions}) > 1:
            raise Refusal(
                f"{place}: {quoted(tags[each] for each in positions)} all fit. Give --map {name}=TAG."
            )
        for each in positions:
            feeds.setdefault(tags[each], []).append(name)
    return contents, feeds


def _tags_in(table: Table, position: int) -> list[str]:
    seen: dict[str, None] = {}
    for _, cells in table.rows():
        seen[cells[position]] = None
        if len(seen) > MOST_TAGS:
            raise Refusal(
                f"{table.source.place(table.header.line)}: over {MOST_TAGS} different tags. "
                "Name their column with --map tag=COLUMN."
            )
    return [tag for tag in seen if not tag.startswith("$RT_")]  # WinCC's own status rows


def report_absent(matcher: Matcher, logs: Sequence[Contents], has_readings: bool = True) -> None:
    """Of what the model or --map asks for, and none of the logs has."""
    source, header, noun, _, _ = logs[0]
    found = {name for log in logs for name in log.found}
    roles = {role for log in logs for role in log.header.roles if _is_as_chosen(role, log.header, matcher)}
    where = " or in the other logs" if logs[1:] else ""
    for name in matcher.chosen.keys() - found - roles:
        title = matcher.chosen[name]
        titles = [
            each for log in logs for each in (log.titles if name in matcher.wanted else log.header.titles)
        ]
        raise Refusal(
            f'{source.place(header.line)}: --map gives {name} "{title:.100}", which is not here{where}.'
            f"{did_you_mean(title, titles)}"
        )
    noun += " in any of the logs" if logs[1:] else ""
    model = matcher.model
    if has_readings and (unread := [matcher.wanted[name] for name in model.sensors if name not in found]):
        source.warn(header.line, f"these sensors have no {noun}, and so no readings: {quoted(unread)}.")
    if unset := [matcher.wanted[name] for name in model.inputs if name not in found]:
        source.warn(header.line, f"these inputs have no {noun}, and keep their defaults: {quoted(unset)}.")
    if idle := [matcher.wanted[name] for name in sorted(found) if qualified_by(name) not in found]:
        source.warn(header.line, f"these sds have no values to go with, and are not used: {quoted(idle)}.")


def _is_as_chosen(role: str, header: Header, matcher: Matcher) -> bool:
    """One of several logs may have found the role by its usual title instead."""
    position = header.roles[role][0]
    names = loose(header.titles[position]), str(position + 1)
    return not matcher.is_partial or loose(matcher.chosen.get(role, "")) in names


def _report(matcher: Matcher, contents: Contents, others: list[int]) -> None:
    source, header, noun, titles, found = contents
    if not matcher.is_partial:
        report_absent(matcher, [contents])
    used = {*others, *(position for each in found.values() for position in each)}
    choosers = {title for wanted in matcher.wanted.values() for title in split_conditions(wanted)[1]}
    spare = [title for at, title in enumerate(titles) if title and at not in used and title not in choosers]
    if unused := [title for title in dict.fromkeys(spare) if not title.endswith(_OWN_SUFFIXES)]:
        source.warn(header.line, f"the model does not use these {noun}s: {quoted(unused)}.")
