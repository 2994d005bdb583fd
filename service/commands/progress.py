"""Progress on a terminal, for long commands."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    ProgressColumn,
    SpinnerColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)


@contextmanager
def progress(title: str, total: int | None, *, prints: bool = False) -> Iterator[Callable[[], None]]:
    """Give a function to call after each of `total` steps. The bar is drawn only on a terminal.

    A command that `prints` results as it goes gets no bar if they go to the terminal too.
    """
    if not sys.stderr.isatty() or (prints and sys.stdout.isatty()):
        yield lambda: None
        return
    with _display(title, BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()) as bar:
        task = bar.add_task(title, total=total)
        yield lambda: bar.advance(task)


@contextmanager
def activity(title: str) -> Iterator[Callable[[str], None]]:
    """Give a function to call with what is going on, in work whose length is not known."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    with _display(SpinnerColumn(), title, TimeElapsedColumn(), "{task.description}") as line:
        task = line.add_task("", total=None)
        yield lambda text: line.update(task, description=text)


@contextmanager
def _display(*columns: str | ProgressColumn) -> Iterator[Progress]:
    bar = Progress(*columns, console=Console(file=sys.stderr), transient=True, redirect_stdout=False)
    with bar, ExitStack() as stack:
        # Rich has replaced sys.stderr with a stream that writes above the bar, and warnings must use it.
        for handler in logging.getLogger().handlers:
            if isinstance(handler, logging.StreamHandler):
                stack.callback(handler.setStream, handler.stream)
                handler.setStream(sys.stderr)
        yield bar
