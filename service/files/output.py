"""Where a command's results go."""

import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TextIO

from service.errors import Refusal


def check_targets(logs: Iterable[Path], out: Path | None, picture: Path | None) -> None:
    for log in logs:
        for option, path in ("--out", out), ("--plot", picture):
            if path and path.resolve() == log.resolve():
                raise Refusal(f"{option} would overwrite the log {log}. Choose another file.")
    if out and picture and out.resolve() == picture.resolve():
        raise Refusal(f"--out and --plot both name {out}. Give each a file of its own.")


@contextmanager
def open_output(path: Path | None) -> Iterator[TextIO]:
    """Standard output, or a file that replaces `path` only if the block succeeds."""
    if path is None:
        yield sys.stdout
        return
    with draft_of(path, "--out") as draft, draft.open("w", encoding="utf-8", newline="") as file:
        yield file


@contextmanager
def draft_of(path: Path, option: str) -> Iterator[Path]:
    """Where to write what replaces `path` if the block succeeds. `option` is the one that named it."""
    try:
        if path.exists() and not path.is_file():
            yield path  # A pipe or a device is written to, never replaced.
            return
        target = path.resolve()
        with TemporaryDirectory(dir=target.parent, prefix=".asmhe-") as folder:
            draft = Path(folder, target.name)
            yield draft
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        raise Refusal(f"Cannot write {path}: {error.strerror}. Check {option}.") from error
