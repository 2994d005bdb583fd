"""Where the estimator meets the outside: commands, HTTP, background threads and data files."""

from typing import TYPE_CHECKING

from service.commands.cli import main

if TYPE_CHECKING:
    from service.files.experiments import read_experiments

__all__ = ["main", "read_experiments"]


def __getattr__(name: str) -> object:
    # On demand, since the client and `asmhe --help` load none of the numerical libraries.
    if name != "read_experiments":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from service.files.experiments import read_experiments

    return read_experiments
