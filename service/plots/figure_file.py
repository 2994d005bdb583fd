"""The file that `--plot` names."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from service.errors import Refusal
from service.files.output import draft_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = ".png", ".svg", ".pdf"

_STYLE = {
    "text.parse_math": False,  # Names and units are the user's text, dollar signs included.
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "grid.color": "0.92",
    "axes.axisbelow": True,
    "legend.frameon": False,
    "savefig.dpi": 120,
}


class FigureFile:
    """Make it before the work, so that a plot that cannot be written costs no waiting."""

    def __init__(self, path: Path) -> None:
        if path.suffix.lower() not in SUFFIXES:
            raise Refusal(f"--plot cannot tell the type of {path}. End its name in {', '.join(SUFFIXES)}.")
        if path.is_dir() or not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
            raise Refusal(f"Cannot write {path}. Give --plot a file in a folder that you can write to.")
        if find_spec("matplotlib") is None:
            raise Refusal(
                "--plot needs matplotlib. Install asmhe's extra `plot`, or `pip install matplotlib`."
            )
        self._path = path

    @contextmanager
    def drawing(self) -> Iterator["Figure"]:
        """An empty figure, which replaces the file if the block succeeds."""
        from matplotlib import style
        from matplotlib.figure import Figure

        with style.context(["default", _STYLE]):
            figure = Figure(layout="constrained")
            yield figure
            with draft_of(self._path, "--plot") as draft:
                figure.savefig(draft, format=self._path.suffix[1:].lower())
