"""Run the service and two ranks as three hosts, cut the link to the pool, and restore it.

The hosts are network namespaces, so this needs Linux, root and iproute2. It touches no other network.

    service ---+--- rank0
               +--- rank1
"""

import json
import os
import secrets
import signal
import subprocess
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any

from estimator import Estimator
from plant_models import Scenario, Simulator, load_model
from service.simulation import simulate_samples

HOSTS = {"service": "10.0.0.1", "rank0": "10.0.0.2", "rank1": "10.0.0.3"}
POOL = f"{HOSTS['rank0']}:8100"
HORIZON = 100  # A short window stays in process.
URL = "http://127.0.0.1:8000/v1/estimators/column"
ASMHE = [sys.executable, "-c", "import service; service.main()"]
MPIEXEC = os.path.join(sysconfig.get_path("scripts"), "mpiexec")
# MPICH would notice that the ranks share a kernel, and use shared memory.
TCP_ONLY = {"MPIR_CVAR_NOLOCAL": "1", "FI_PROVIDER": "tcp", "UCX_TLS": "tcp,self"}
SAMPLES_PER_PHASE, MOST_SAMPLES, MOST_SECONDS = 15, 600, 400
LEAST_TRAFFIC = 1e6  # bytes in one phase: far above an idle link's chatter, far below the solves' blocks
TOLERANCE = 1e-8

Estimates = list[dict[str, Any]]


def main() -> None:
    for number in (signal.SIGALRM, signal.SIGTERM):
        signal.signal(number, lambda number, _: sys.exit(f"Failed: {signal.strsignal(number)}."))
    signal.alarm(MOST_SECONDS)
    with ExitStack() as cleanup:
        build_network(cleanup)
        plant = start_hosts(cleanup)
        estimates: Estimates = []
        for link, backend in [("up", "pool"), ("down", "serial"), ("up", "pool")]:
            ip("switch", f"link set service {link}")
            estimates += run_phase(plant, backend)
    compare_with_serial(estimates)
    print("Passed.")


def build_network(cleanup: ExitStack) -> None:
    for host in ("switch", *HOSTS):
        subprocess.run(["ip", "netns", "add", namespace(host)], check=True)
        cleanup.callback(subprocess.run, ["ip", "netns", "delete", namespace(host)])
    ip("switch", "link add name hub up type bridge")
    for host, address in HOSTS.items():
        ip("switch", f"link add name {host} up master hub type veth peer name eth0 netns {namespace(host)}")
        ip(host, f"address add {address}/24 dev eth0")
        ip(host, "link set eth0 up")
        ip(host, "link set lo up")


def start_hosts(cleanup: ExitStack) -> Iterator[dict[str, Any]]:
    """Return the estimates, as the plant receives them."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("ASMHE_")}
    environment = inherited | TCP_ONLY | {"ASMHE_POOL_SECRET": secrets.token_hex(32), "no_proxy": "*"}
    first, second = (["-n", "1", *on(host), *ASMHE, "pool", "--listen", POOL] for host in ("rank0", "rank1"))
    service = [*on("service"), *ASMHE, "serve", "--pool", POOL]
    for command, announcement in [
        ([*on("rank0"), MPIEXEC, *first, ":", *second], "listening"),
        (service, "Serving"),
    ]:
        log = cleanup.enter_context(running(command, environment))
        await_line(log, announcement)
    feed = f"simulate column --steps {MOST_SAMPLES} --interval 0.1 --create --post {URL}".split()
    feed += ["--set", f"horizon={HORIZON}"]
    return map(json.loads, cleanup.enter_context(running([*on("service"), *ASMHE, *feed], environment)))


def run_phase(plant: Iterator[dict[str, Any]], backend: str) -> Estimates:
    """Wait for the service to report this back end, and see that the ranks' traffic agrees."""
    estimates: Estimates = []
    for estimate in plant:
        estimates.append(estimate)
        if reported_backend() == backend:
            break
    before = bytes_sent("rank1")
    estimates += (steady := list(islice(plant, SAMPLES_PER_PHASE)))
    traffic = bytes_sent("rank1") - before
    print(
        f"{backend}: {len(estimates)} samples; rank 1 sent {traffic / 1e6:.1f} MB in the last {len(steady)}"
    )
    require(
        len(steady) == SAMPLES_PER_PHASE and reported_backend() == backend, f"no steady {backend} back end"
    )
    require((traffic > LEAST_TRAFFIC) == (backend == "pool"), "the traffic does not match the back end")
    return estimates


def compare_with_serial(estimates: Estimates) -> None:
    model, worst = load_model("column"), 0.0
    samples = simulate_samples(Simulator(model, seed=0), Scenario(len(estimates)))
    with Estimator(model, horizon=HORIZON) as serial:
        for found, (sample, _) in zip(estimates, samples, strict=True):
            expected = serial.update(sample.time, sample.values)
            require(
                (found["sequence"], found["time"]) == (expected.sequence, expected.time), "a sample was lost"
            )
            require(found["status"] == "ok", f"an estimate is {found['status']}")
            for name, state in expected.states.items():
                value, sd = found["states"][name]["value"], found["states"][name]["sd"]
                worst = max(
                    worst, max(abs(value - state.value), abs(sd - state.sd)) / (abs(state.value) + state.sd)
                )
    print(f"{len(estimates)} samples, none lost; relative difference from a serial run: {worst:.1e}")
    require(worst < TOLERANCE, "the estimates differ")


@contextmanager
def running(command: list[str], environment: dict[str, str]) -> Iterator[Iterator[str]]:
    """The lines that a command prints."""
    with subprocess.Popen(
        command,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        try:
            assert process.stdout
            yield process.stdout
        finally:
            process.kill()  # the ranks go with mpiexec


def await_line(log: Iterator[str], word: str) -> None:
    for line in log:
        print(line, end="")
        if word in line:
            return
    sys.exit("Failed: a host did not start.")


def reported_backend() -> str:
    program = f"import httpx; print(httpx.get('{URL}', trust_env=False).text)"
    return json.loads(subprocess.check_output([*on("service"), sys.executable, "-c", program]))["backend"]


def bytes_sent(host: str) -> int:
    return json.loads(ip(host, "-json -statistics link show eth0"))[0]["stats64"]["tx"]["bytes"]


def ip(host: str, arguments: str) -> bytes:
    return subprocess.check_output(["ip", "-netns", namespace(host), *arguments.split()])


def on(host: str) -> list[str]:
    return ["ip", "netns", "exec", namespace(host)]


def namespace(host: str) -> str:
    return f"asmhe-{os.getpid()}-{host}"


def require(condition: bool, failure: str) -> None:
    if not condition:
        sys.exit(f"Failed: {failure}.")


if __name__ == "__main__":
    main()
