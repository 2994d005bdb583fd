"""The arguments and options that several commands share."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from service.files.reading.options import DateOrder, Decimal, TimeUnit

ModelSource = Annotated[
    str,
    Argument(
        metavar="MODEL",
        help="A built-in name (cstr, column, tclab, tennessee_eastman), or a .toml, .json or .py file.",
    ),
]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a setting, or parameters.NAME. May be repeated."),
]
ModelAssignments = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Override a setting, parameters.NAME or control.KEY. May be repeated.",
    ),
]
Logs = Annotated[
    list[Path],
    Argument(
        metavar="FILE...",
        help="Logs, merged by time: CSV or other text, JSON Lines, .xlsx or Parquet, also in gzip or zip.",
    ),
]
Table = Annotated[Path | None, Option(help="Write here instead of to standard output.")]
Picture = Annotated[
    Path | None, Option(metavar="FILE", help="Draw the result as .png, .svg or .pdf. Needs matplotlib.")
]
Workers = Annotated[int, Option(envvar="ASMHE_WORKERS", min=0, help="MPI ranks to solve on.")]
Host = Annotated[str, Option(envvar="ASMHE_HOST", help="The address to listen on.")]
Port = Annotated[int, Option(envvar="ASMHE_PORT", min=0, max=65535, help="0 takes a free port.")]
AllowedHosts = Annotated[
    str,
    Option(
        envvar="ASMHE_ALLOWED_HOSTS",
        metavar="NAME,...",
        help="The DNS names by which clients or a proxy reach the service.",
    ),
]
PoolAddress = Annotated[
    str | None,
    Option(
        envvar="ASMHE_POOL",
        metavar="ADDRESS",
        help="Use the `asmhe pool` at HOST:PORT. Needs ASMHE_POOL_SECRET.",
    ),
]

_log_option = partial(Option, rich_help_panel="Reading logs")
Columns = Annotated[
    list[str] | None,
    _log_option("--map", metavar="NAME=COLUMN", help="By title, tag or number. May be repeated."),
]
DecimalMark = Annotated[Decimal | None, _log_option(help="The decimal mark.")]
DayAndMonth = Annotated[DateOrder | None, _log_option(help="The order of day, month and year.")]
UnitOfTime = Annotated[TimeUnit | None, _log_option(help="What numeric times count.")]
Zone = Annotated[
    str | None, _log_option(metavar="ZONE", help="The zone of the times, such as Europe/Berlin.")
]
GoodFlags = Annotated[str | None, _log_option(metavar="FLAG,...", help="The quality flags that mean good.")]
Sheet = Annotated[str | None, _log_option(metavar="NAME", help="The workbook's sheet.")]
Replicates = Annotated[bool, _log_option("--replicates", help="Use every reading of the rows at one time.")]
