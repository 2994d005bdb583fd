"""The commands that work on a model and its logs, and then end."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from service.commands.cli.options import (
    Assignments,
    Columns,
    DayAndMonth,
    DecimalMark,
    GoodFlags,
    Logs,
    ModelAssignments,
    ModelSource,
    Picture,
    Replicates,
    Sheet,
    Table,
    UnitOfTime,
    Workers,
    Zone,
)
from service.files.reading.options import ReadOptions, parse_map

app = typer.Typer()


@app.command()
def examples(
    name: Annotated[str | None, Argument(metavar="[NAME]", help="The example to copy.")] = None,
) -> None:
    """List the examples, or copy one into this folder."""
    from service.commands import examples

    examples.run(name)


@app.command()
def check(model: ModelSource, assignments: ModelAssignments = None) -> None:
    """Validate a model, and look for what would spoil its estimates or its plans."""
    from service.commands import check

    check.run(model, assignments or [])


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
