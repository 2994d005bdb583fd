"""The command line. Each command imports its module when run, so none pays for another's libraries."""

import logging
import sys
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Argument, Option

from service.errors import Refusal
from service.files.reading.options import DateOrder, Decimal, ReadOptions, TimeUnit, parse_map
from service.limits import USUAL_MAX_AHEAD_SECONDS

app = typer.Typer(
    help="Real-time moving-horizon estimation.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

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


def main() -> None:
    """Run the `asmhe` command."""
    logging.basicConfig(format="asmhe: %(message)s")
    try:
        app(prog_name="asmhe")
    except ValueError as error:
        from estimator import SettingsError
        from plant_models import ModelError

        if not isinstance(error, Refusal | ModelError | SettingsError):
            raise
        logging.error("error: %s", error)
        sys.exit(2)


def _positive(value: float | None) -> float | None:
    if value is not None and not value > 0:  # NaN included
        raise typer.BadParameter("Give a number above 0.")
    return value


@app.command()
def demo(
    model: ModelSource = "cstr",
    closed_loop: Annotated[
        bool, Option("--closed-loop", help="Let a controller steer the plant to a target that steps.")
    ] = False,
    steps: Annotated[int | None, Option(min=1, help="End after this many samples.")] = None,
    interval: Annotated[float, Option(min=0, max=3600, help="Seconds from one sample to the next.")] = 0.25,
    host: Host = "127.0.0.1",
    port: Port = 8000,
    allowed_hosts: AllowedHosts = "",
    pool: PoolAddress = None,
    # Not ASMHE_DATA, which may name a real service's folder.
    data: Annotated[
        Path | None, Option(metavar="DIR", help="Store the estimators here, and carry on after a restart.")
    ] = None,
) -> None:
    """Show the dashboard, with a simulated plant whose sensors fail and two estimators that follow it."""
    from service.commands import demo

    demo.run(model, closed_loop, steps, interval, host, port, allowed_hosts, pool, data)


@app.command()
def serve(
    host: Host = "127.0.0.1",
    port: Port = 8000,
    workers: Annotated[
        int,
        Option(envvar="ASMHE_WORKERS", min=0, max=1024, help="MPI ranks to start, shared by all estimators."),
    ] = 0,
    pool: PoolAddress = None,
    data: Annotated[
        Path | None,
        Option(
            envvar="ASMHE_DATA",
            metavar="DIR",
            help="Store estimators here. Without it, a restart loses them.",
        ),
    ] = None,
    models: Annotated[
        Path | None,
        Option(
            envvar="ASMHE_MODELS",
            metavar="DIR",
            help="Offer each .toml, .json and .py model here, by its stem.",
        ),
    ] = None,
    sync: Annotated[
        bool, Option("--sync", envvar="ASMHE_SYNC", help="Flush each sample to the disk, against power loss.")
    ] = False,
    retention: Annotated[
        int | None,
        Option(
            envvar="ASMHE_RETENTION",
            metavar="N",
            min=1,
            max=10**12,
            help="Estimates kept for each estimator: by default 100,000, or 10,000 without --data.",
        ),
    ] = None,
    memory: Annotated[
        float | None,
        Option(
            envvar="ASMHE_MEMORY",
            metavar="GB",
            callback=_positive,
            help="The memory for all estimators: by default 3/4 of the machine's or the container's.",
        ),
    ] = None,
    max_ahead: Annotated[
        float,
        Option(
            envvar="ASMHE_MAX_AHEAD",
            metavar="SECONDS",
            callback=_positive,
            help="How far a timestamp may jump beyond the clock. inf allows any.",
        ),
    ] = USUAL_MAX_AHEAD_SECONDS,
    allowed_hosts: AllowedHosts = "",
    tls_cert: Annotated[
        Path | None,
        Option(envvar="ASMHE_TLS_CERT", metavar="FILE", help="Serve HTTPS with this PEM certificate chain."),
    ] = None,
    tls_key: Annotated[
        Path | None,
        Option(
            envvar="ASMHE_TLS_KEY", metavar="FILE", help="Its private key, unless that is in the same file."
        ),
    ] = None,
    log_format: Annotated[
        Literal["text", "json"], Option(envvar="ASMHE_LOG_FORMAT", help="json writes one object per line.")
    ] = "text",
) -> None:
    """Run the HTTP and websocket service. ASMHE_TOKEN and ASMHE_READ_TOKEN set its bearer tokens."""
    from service.commands import serve

    serve.run(
        host,
        port,
        workers,
        pool,
        data,
        models,
        sync,
        retention,
        memory,
        max_ahead,
        allowed_hosts,
        tls_cert,
        tls_key,
        log_format,
    )


@app.command()
def backup(
    file: Annotated[Path, Argument(metavar="FILE", help="The copy. An earlier one is replaced.")],
    data: Annotated[Path, Option(envvar="ASMHE_DATA", metavar="DIR", help="The folder of `serve --data`.")],
) -> None:
    """Copy a service's database, whether or not the service is running."""
    from service.commands import backup

    backup.run(file, data)


@app.command()
def pool(
    listen: Annotated[
        str, Option(envvar="ASMHE_POOL_LISTEN", metavar="HOST:PORT", help="The address to listen on.")
    ] = "127.0.0.1:8100",
) -> None:
    """Run under mpiexec as the worker pool of `serve --pool`. Needs ASMHE_POOL_SECRET."""
    from service.commands import pool

    pool.run(listen)


@app.command()
def replay(
    model: ModelSource,
    files: Logs,
    assignments: Assignments = None,
    out: Table = None,
    plot: Picture = None,
    workers: Workers = 0,
    columns: Columns = None,
    decimal: DecimalMark = None,
    date_order: DayAndMonth = None,
    time_unit: UnitOfTime = None,
    timezone: Zone = None,
    good: GoodFlags = None,
    sheet: Sheet = None,
    replicates: Replicates = False,
) -> None:
    """Estimate over a log, and write one CSV row per sample."""
    from service.commands import replay

    options = ReadOptions(
        parse_map(columns or []), decimal, date_order, time_unit, timezone, good, sheet, replicates
    )
    replay.run(model, files, assignments or [], out, plot, workers, options)


@app.command()
def smooth(
    model: ModelSource,
    files: Logs,
    assignments: Assignments = None,
    out: Table = None,
    plot: Picture = None,
    workers: Workers = 0,
    columns: Columns = None,
    decimal: DecimalMark = None,
    date_order: DayAndMonth = None,
    time_unit: UnitOfTime = None,
    timezone: Zone = None,
    good: GoodFlags = None,
    sheet: Sheet = None,
    replicates: Replicates = False,
) -> None:
    """Estimate every row of a log from all of it, and write one CSV row per time."""
    from service.commands import smooth

    options = ReadOptions(
        parse_map(columns or []), decimal, date_order, time_unit, timezone, good, sheet, replicates
    )
    smooth.run(model, files, assignments or [], out, plot, workers, options)


@app.command()
def fit(
    model: ModelSource,
    files: Annotated[list[Path], Argument(metavar="FILE...", help="A log for each experiment.")],
    start_time: Annotated[
        str | None, Option(metavar="T", help="When each experiment starts, if before its first row.")
    ] = None,
    workers: Workers = 0,
    wants_json: Annotated[bool, Option("--json", help="Write JSON instead of tables.")] = False,
    assignments: Assignments = None,
    tune_noise: Annotated[
        bool, Option("--tune-noise", help="Also find the sensor and process noise levels.")
    ] = False,
    starts: Annotated[
        int, Option(metavar="N", min=1, help="Try at least N starts, and list the distinct optima.")
    ] = 1,
    profile: Annotated[
        bool, Option("--profile", help="Give likelihood intervals in place of the linearised ones.")
    ] = False,
    validate: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Try the fitted model on this log. May be repeated.")
    ] = None,
    plot: Picture = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write the fitted model, or its values, to this .toml file.")
    ] = None,
    columns: Columns = None,
    decimal: DecimalMark = None,
    date_order: DayAndMonth = None,
    time_unit: UnitOfTime = None,
    timezone: Zone = None,
    good: GoodFlags = None,
    sheet: Sheet = None,
) -> None:
    """Fit the parameters marked `estimate = true` to experiments."""
    from service.commands import fit

    options = ReadOptions(parse_map(columns or []), decimal, date_order, time_unit, timezone, good, sheet)
    fit.run(
        model,
        files,
        fit.Request(start_time, tune_noise, starts, profile, workers),
        wants_json,
        assignments or [],
        validate or [],
        plot,
        out,
        options,
    )


@app.command()
def optimize(
    model: ModelSource,
    assignments: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="KEY=VALUE",
            help="Override a key of the control table, such as targets.NAME.value, or sample_time or "
            "parameters.NAME. May be repeated.",
        ),
    ] = None,
    wants_json: Annotated[bool, Option("--json", help="Write JSON instead of tables.")] = False,
    out: Annotated[Path | None, Option(metavar="FILE", help="Also write the plan here, as CSV.")] = None,
    plot: Picture = None,
    workers: Workers = 0,
) -> None:
    """Plan the best moves from the model's initial state, as its control table asks."""
    from service.commands import optimize

    optimize.run(model, assignments or [], wants_json, out, plot, workers)


@app.command()
def simulate(
    model: ModelSource,
    steps: Annotated[
        int | None, Option(min=1, help="The number of samples: by default 100, or the scenario's own.")
    ] = None,
    seed: Annotated[int, Option(min=0, help="The same seed gives the same noise and faults.")] = 0,
    scenario: Annotated[
        str | None,
        Option(metavar="NAME", help="For cstr: drift, two-drifts, spikes, jump. For column: drift, steps."),
    ] = None,
    post: Annotated[
        str | None, Option(metavar="URL", help="Feed the estimator at this URL, and print its estimates.")
    ] = None,
    create: Annotated[
        bool, Option("--create", help="Create the estimator of --post, or carry on with it.")
    ] = False,
    forever: Annotated[bool, Option("--forever", help="Run until stopped.")] = False,
    interval: Annotated[float, Option(min=0, max=3600, help="Seconds from one sample to the next.")] = 0,
    inputs: Annotated[
        Path | None, Option(metavar="FILE", help="A log of the inputs to apply. Its end is the default end.")
    ] = None,
    every: Annotated[
        list[str] | None, Option(metavar="SENSOR=N", help="Read it only every N samples. May be repeated.")
    ] = None,
    late: Annotated[
        list[str] | None, Option(metavar="SENSOR=N", help="Its results come N samples late. May be repeated.")
    ] = None,
    faults: Annotated[
        list[str] | None,
        Option(
            "--fault",
            metavar="SENSOR:KIND:STEPS[:SIZE]",
            help="A spike, offset, drift, freeze or dropout, such as T1:offset:20-50:3. May be repeated.",
        ),
    ] = None,
    closed_loop: Annotated[
        bool, Option("--closed-loop", help="Let an estimator and the model's controller move the inputs.")
    ] = False,
    targets: Annotated[
        list[str] | None,
        Option("--target", metavar="NAME=VALUE@TIME", help="Change a target at that time. May be repeated."),
    ] = None,
    assignments: ModelAssignments = None,
    columns: Columns = None,
    decimal: DecimalMark = None,
    date_order: DayAndMonth = None,
    time_unit: UnitOfTime = None,
    timezone: Zone = None,
    good: GoodFlags = None,
    sheet: Sheet = None,
) -> None:
    """Write a log of a simulated plant, or feed a running service."""
    from service.commands import simulate

    options = ReadOptions(parse_map(columns or []), decimal, date_order, time_unit, timezone, good, sheet)
    script = simulate.Script(scenario, steps, forever, every or [], late or [], faults or [])
    steering = simulate.Steering(closed_loop, targets or [])
    simulate.run(model, assignments or [], steering, script, inputs, options, seed, post, create, interval)


@app.command()
def check(model: ModelSource, assignments: ModelAssignments = None) -> None:
    """Validate a model, and look for what would spoil its estimates or its plans."""
    from service.commands import check

    check.run(model, assignments or [])


@app.command()
def bridge(
    config: Annotated[Path, Argument(metavar="CONFIG", help="A TOML file that names the topics or nodes.")],
) -> None:
    """Feed an estimator from MQTT or OPC UA, and publish its results back."""
    from service.commands import bridge

    bridge.run(config)
