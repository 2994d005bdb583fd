"""The commands that run a service, or work beside one."""

from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Argument, Option

from service.commands.cli.options import AllowedHosts, Host, ModelSource, PoolAddress, Port
from service.limits import USUAL_MAX_AHEAD_SECONDS

app = typer.Typer()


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
def bridge(
    config: Annotated[Path, Argument(metavar="CONFIG", help="A TOML file that names the topics or nodes.")],
) -> None:
    """Feed an estimator from MQTT or OPC UA, and publish its results back."""
    from service.commands import bridge

    bridge.run(config)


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
