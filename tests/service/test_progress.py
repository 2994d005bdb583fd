"""The progress bar."""

import io
import logging
import sys

import pytest

from service.commands.progress import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stdout", "stderr", "is_drawn"),
    [(io.StringIO, Terminal, True), (Terminal, Terminal, False), (io.StringIO, io.StringIO, False)],
)
def test_the_bar_needs_a_terminal_to_itself(monkeypatch, stdout, stderr, is_drawn):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stdout", stdout())
    monkeypatch.setattr(sys, "stderr", stderr())
    handler = logging.StreamHandler()
    monkeypatch.setattr(logging.getLogger(), "handlers", [handler])
    with progress("Working", 1, prints=True) as advance:
        print("result")
        logging.warning("[bold]careful")
        advance()
    assert sys.stdout.getvalue() == "result\n"
    assert ("1/1" in sys.stderr.getvalue()) == is_drawn
    assert "[bold]careful" in sys.stderr.getvalue() and handler.stream is sys.stderr
