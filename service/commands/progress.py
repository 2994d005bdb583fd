"""A progress bar for long commands."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn


@contextmanager
def progress(title: str, total: int | None, *, prints: bool = False) -> Iterator[Callable[[], None]]:
    """Give a function to call after each of `total` steps. The bar is drawn only on a terminal.

    A command that `prints` results as it goes gets no bar if they go to the terminal too.
    """
    if not sys.stderr.isatty() or (prints and sys.stdout.isatty()):
        yield lambda: None
        return
    columns = title, BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    bar = Progress(*columns, console=Console(file=sys.stderr), transient=True, redirect_stdout=False)
    with bar, ExitStack() as stack:
        # Rich has replaced sys.stderr with a stream that writes above the bar, and warnings must use it.
        for handler in logging.getLogger().handlers:
            if isinstance(handler, logging.StreamHandler):
                stack.callback(handler.setStream, handler.stream)
                handler.setStream(sys.stderr)
        task = bar.add_task(title, total=total)
        yield lambda: bar.advance(task)
