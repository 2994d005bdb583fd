"""Where the estimator meets the outside: commands, HTTP, background threads and data files."""

from service.commands.cli import main

__all__ = ["main"]
