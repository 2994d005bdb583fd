"""The history by variable and by event, so that a long range can be read without parsing its estimates.

The housekeeper indexes a block of estimates at a time, off the path of the samples. Each reader makes a block
of its own from the few that have come since.
"""

import logging
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import orjson

from service.json_text import as_json
from service.store.database import Database, Statement
from service.store.events import KINDS, SHOWN_BY_ESTIMATES, Event, Kind, Watcher
from service.store.traces import Trace, Tracer, point_type

BLOCK = 256  # estimates, or fewer if they are large
MOST_IN_TAIL = 4 * BLOCK
BLOCKS_PER_READ = 32  # Reads share the connection with samples, so each is kept short.
_TURN_SECONDS = 0.001

# The estimator may have been deleted since its estimates were read.
_IF_IT_LIVES = "FROM estimators WHERE key = ? AND NOT deleted"

Page = Sequence[tuple[int, str]]
PageReader = Callable[[int, int], Page]  # as `Record.estimates`

logger = logging.getLogger(__name__)


class Block(NamedTuple):
    after: int  # the sequence with which the block before it ends
    last: int
    traces: dict[str, Trace]
    events: list[Event]
    troubles: dict[str, str]


class Index:
    """Any thread may read it. Only the housekeeper extends it."""

    def __init__(self, database: Database, key: int, read_page: PageReader) -> None:
        self._database = database
        self._key = key
        self._read_page = read_page
        # Estimators that are fed together should not be indexed together.
        self._lag = (key - 1) * 97 % BLOCK

    def newest_sequence(self) -> int:
        [(sequence,)] = self._database.read(
            "SELECT max(sequence) FROM samples WHERE estimator = ?", self._key
        )
        return sequence or 0

    def extend(self) -> bool:
        """Store the next block. True once too few estimates are left for one."""
        indexed, _ = self._end()
        lives = self._database.read(f"SELECT 1 {_IF_IT_LIVES}", self._key)
        if not lives or self.newest_sequence() - indexed < BLOCK + self._lag:
            return True
        block = self._next_block(BLOCK, _in_turns)
        self._database.write(*self._storing(block))
        return False

    def tail(self) -> Block:
        """The oldest of the estimates that no stored block holds: all of them, unless there is a backlog."""
        return self._next_block(MOST_IN_TAIL, iter)

    def blocks_between(self, start: float, end: float, through: int) -> list[int]:
        """The stored blocks up to that sequence that have a point in the range, each by its `last`."""
        rows = self._database.read(
            "SELECT last FROM blocks WHERE estimator = ? AND last <= ? AND latest >= ? AND earliest <= ? "
            "ORDER BY last",
            self._key,
            through,
            start,
            end,
        )
        return [last for (last,) in rows]

    def trace(self, key: str, blocks: Sequence[int]) -> Trace:
        rows = []
        for first in range(0, len(blocks), BLOCKS_PER_READ):
            some = blocks[first : first + BLOCKS_PER_READ]
            rows += self._database.read(
                "SELECT points FROM traces WHERE estimator = ? AND variable = ? "
                f"AND last IN ({', '.join('?' * len(some))}) ORDER BY last",
                self._key,
                key,
                *some,
            )
        return np.frombuffer(b"".join(points for (points,) in rows), point_type(key))

    def events(self, kinds: Collection[Kind], limit: int, oldest: int) -> tuple[list[Event], int]:
        """The newest from that sequence on, newest first; and how many estimates are yet to be indexed."""
        newest = self.newest_sequence()
        events = []
        pending = 0
        if shown := SHOWN_BY_ESTIMATES.intersection(kinds):
            tail = self.tail()
            events += [event for event in reversed(tail.events) if event.kind in shown]
            events += self._stored_events(shown, limit, tail.after)
            pending = max(0, newest - tail.last)
        # A request comes after the estimate whose sequence it has.
        events = self._stored_events({*kinds} - shown, limit, newest) + events
        events.sort(key=lambda event: -event.sequence)
        return [event for event in events[:limit] if event.sequence >= oldest], pending

    def rewinds(self) -> list[Event]:
        """Newest first."""
        return self._stored_events(["rewind"], -1, self.newest_sequence())

    def noting(self, events: Iterable[Event]) -> list[Statement]:
        return [
            (
                f"INSERT INTO events (estimator, kind, sequence, event) SELECT key, ?, ?, ? {_IF_IT_LIVES}",
                (event.kind, event.sequence, as_json(event._asdict()), self._key),
            )
            for event in events
        ]

    def pruning(self, through: float) -> list[Statement]:
        """A block takes its traces with it. The kinds are named so that the events' index is used."""
        return [
            ("DELETE FROM blocks WHERE estimator = ? AND last <= ?", (self._key, through)),
            (
                f"DELETE FROM events WHERE estimator = ? AND kind IN {KINDS} AND sequence < ?",
                (self._key, through),
            ),
        ]

    def _end(self) -> tuple[int, dict[str, str]]:
        rows = self._database.read(
            "SELECT last, troubles FROM blocks WHERE estimator = ? ORDER BY last DESC LIMIT 1", self._key
        )
        return (rows[0][0], orjson.loads(rows[0][1])) if rows else (0, {})

    def _next_block(self, limit: int, paced: Callable[[Page], Iterable[tuple[int, str]]]) -> Block:
        after, troubles = self._end()
        page = self._read_page(after, limit)
        tracer = Tracer()
        watcher = Watcher(troubles)
        damaged = []
        for sequence, text in paced(page):
            try:
                estimate = orjson.loads(text)
                tracer.add(estimate)
                watcher.add(estimate)
            except (ValueError, LookupError, TypeError, AttributeError):
                damaged.append(sequence)
        if damaged:
            logger.warning(
                "The stored estimate %d is damaged, so trends and events leave it out (and %d more near it). "
                "Check the disk that holds --data.",
                damaged[0],
                len(damaged) - 1,
            )
        last = page[-1][0] if page else after
        return Block(after, last, tracer.traces(), watcher.events, watcher.troubles)

    def _storing(self, block: Block) -> list[Statement]:
        times = np.concatenate([[], *(trace["time"] for trace in block.traces.values())])
        reach = times.min(initial=np.inf), times.max(initial=-np.inf)
        statements: list[Statement] = [
            (
                f"INSERT INTO blocks SELECT key, ?, ?, ?, ? {_IF_IT_LIVES}",
                (block.last, *reach, as_json(block.troubles), self._key),
            )
        ]
        statements += [
            (
                f"INSERT INTO traces SELECT key, ?, ?, ? {_IF_IT_LIVES}",
                (block.last, key, trace.tobytes(), self._key),
            )
            for key, trace in block.traces.items()
        ]
        return statements + self.noting(block.events)

    def _stored_events(self, kinds: Iterable[str], limit: int, through: int) -> list[Event]:
        """Up to `limit` of each kind, the last stored first. A limit of -1 is none."""
        rows = []
        for kind in kinds:
            rows += self._database.read(
                "SELECT key, event FROM events WHERE estimator = ? AND kind = ? AND sequence <= ? "
                "ORDER BY sequence DESC, key DESC LIMIT ?",
                self._key,
                kind,
                through,
                limit,
            )
        return [Event(**orjson.loads(text)) for _, text in sorted(rows, reverse=True)]


def _in_turns(page: Page) -> Iterator[tuple[int, str]]:
    """A busy thread takes the interpreter whenever a sample lets go of it, and so would hold them all up."""
    started = time.monotonic()
    for row in page:
        yield row
        if time.monotonic() > started + _TURN_SECONDS:
            time.sleep(_TURN_SECONDS)
            started = time.monotonic()
