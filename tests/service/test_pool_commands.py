"""`--workers`, `--pool`, `asmhe pool` and the compose file, as real processes on loopback."""

import contextlib
import csv
import io
import os
import re
import shutil
import socket
import subprocess
import sys
import sysconfig
import time
import tomllib
from pathlib import Path

import httpx
import psutil
import pytest
import yaml

ROOT = Path(__file__).parents[2]
COMPOSE_FILE = ROOT / "docker" / "compose.yaml"
SECRET = "sixteen letters or more"
TOKEN, READ_TOKEN = "token-to-write", "token-to-read"


@pytest.fixture
def launch(tmp_path):
    """Start a command as typed, with this checkout as `asmhe`. Its output goes to `process.log`."""
    program = tmp_path / "asmhe"
    program.write_text(f"#!{sys.executable}\nimport service\nservice.main()\n")
    program.chmod(0o755)
    path = os.pathsep.join([str(tmp_path), sysconfig.get_path("scripts"), os.environ["PATH"]])
    processes = []

    def launch(command, **variables):
        environment = os.environ | {"PATH": path, "PYTHONPATH": str(ROOT), "no_proxy": "*"} | variables
        # Nothing here restarts a job, so keep clear of the race in the start-up of MPICH's shared memory.
        environment["MPIR_CVAR_NOLOCAL"] = "1"
        log = tmp_path / f"{len(processes)}.log"
        with log.open("w") as output:
            process = subprocess.Popen(
                command, env=environment, stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )
        process.log = log
        processes.append(process)
        return process

    yield launch
    for process in reversed(processes):
        process.kill()
        process.wait()


def eventually(condition):
    deadline = time.monotonic() + 240  # It only ends a hang, and must cover first-time compilation.
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def has_ended(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    return True


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return str(listener.getsockname()[1])


def test_replay_on_ranks_equals_replay_in_process(asmhe, tmp_path):
    log = tmp_path / "log.csv"
    log.write_text(asmhe("simulate", "cstr", "--steps", 8).stdout)
    runs = [asmhe("replay", "cstr", log, "--workers", workers, fresh=workers > 0) for workers in (0, 2)]
    serial, pooled = ([float(row["C_A"]) for row in csv.DictReader(io.StringIO(run.stdout))] for run in runs)
    assert len(serial) == 8 and pooled == pytest.approx(serial, rel=1e-8)
    assert "pool" not in runs[1].stderr
    assert "workers is 2000" in asmhe("replay", "cstr", log, "--workers", 2000, status=2).stderr


def test_workers_is_not_a_setting(asmhe, http, path):
    for command in (["replay", "cstr", "log.csv"], ["check", "cstr"]):
        assert "setting workers is unknown" in asmhe(*command, "--set", "workers=2", status=2).stderr
    problem = http.put(path, json={"model": "cstr", "settings": {"workers": 2}}).json()
    assert problem["code"] == "invalid_settings" and "setting workers is unknown" in problem["detail"]


def test_serve_shares_its_ranks_and_none_outlives_it(start):
    process, url = start("serve", "--port", "0", "--workers", "2", fresh=True)
    with httpx.Client(base_url=f"{url}/v1", timeout=240, trust_env=False) as http:
        for id, model in {"a": "column", "b": "column", "c": "cstr"}.items():
            body = {"model": model, "settings": {"horizon": 100}}
            assert http.put(f"/estimators/{id}", json=body).status_code == 201
        eventually(lambda: http.get("/estimators/a").json()["backend"] == "pool")
        for id in "abcabc":
            assert http.post(f"/estimators/{id}/samples", json={}).status_code == 200
        summaries = http.get("/estimators").json()["estimators"]
    assert [summary["backend"] for summary in summaries] == ["pool", "pool", "serial"]
    family = psutil.Process(process.pid).children(recursive=True)
    assert sum(member.cmdline()[0] == sys.executable for member in family) == 2
    process.kill()
    eventually(lambda: all(map(has_ended, family)))


@pytest.mark.parametrize(
    ("command", "secret", "hint"),
    [
        ("mpiexec -n 2 asmhe pool --listen 127.0.0.1:0", "", "ASMHE_POOL_SECRET is not set"),
        ("mpiexec -n 2 asmhe pool --listen 127.0.0.1:0", "only 15 letters", "too short"),
        ("mpiexec -n 2 asmhe pool --listen 8100", SECRET, "Write HOST:PORT"),
        ("mpiexec -n 2 asmhe pool --listen {ours}", SECRET, "cannot listen"),
        ("asmhe serve --port 0 --pool {ours}", "", "ASMHE_POOL_SECRET is not set"),
        ("asmhe serve --port 0 --pool 8100", SECRET, "Write HOST:PORT"),
        ("asmhe serve --port 0 --pool {ours} --workers 2", SECRET, "not both"),
    ],
)
def test_a_bad_link_exits_with_status_2_and_says_so_once(launch, command, secret, hint):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        ours = f"127.0.0.1:{holder.getsockname()[1]}"
        process = launch(command.format(ours=ours).split(), ASMHE_POOL_SECRET=secret)
        assert process.wait(240) == 2
    log = process.log.read_text()
    assert log.count(hint) == 1 and "Traceback" not in log
    assert not secret or secret not in log


def test_the_compose_services_work_together_as_local_processes(launch, tmp_path):
    services = yaml.safe_load(COMPOSE_FILE.read_text())["services"]
    http_port, pool_address = free_port(), f"127.0.0.1:{free_port()}"
    # Only the secrets, the folder and the addresses differ from the containers'.
    local = {
        services["pool"]["environment"]["ASMHE_POOL_SECRET"]: SECRET,
        services["service"]["environment"]["ASMHE_TOKEN"]: TOKEN,
        services["service"]["environment"]["ASMHE_READ_TOKEN"]: READ_TOKEN,
        "service,${ASMHE_ALLOWED_HOSTS:-}": "service,",
        "/data": str(tmp_path / "data"),
        "0.0.0.0:8100": pool_address,
        "pool:8100": pool_address,
        "0.0.0.0": "127.0.0.1",
        "8000": http_port,
    }

    def up(name, announcement):
        variables = services[name].get("environment", {})
        command = [local.get(word, word) for word in services[name]["command"]]
        # Every variable must be one of those above, so that none can point beyond loopback.
        process = launch(command, **{key: local[value] for key, value in variables.items()})
        eventually(lambda: announcement in process.log.read_text() or process.poll() is not None)
        assert process.poll() is None, process.log.read_text()
        return process

    def get(path, token=READ_TOKEN):
        headers = {"Authorization": f"Bearer {token}", "Host": "service:8000"}  # as a sibling container
        return httpx.get(f"http://127.0.0.1:{http_port}{path}", headers=headers, trust_env=False, timeout=240)

    robust, plain = "/v1/estimators/demo-robust", "/v1/estimators/demo-least-squares"
    pool, service = up("pool", "2 rank(s) is listening"), up("service", "least sq")
    assert get("/healthz").json() == {"status": "ok", "token_required": True, "demo": True}
    assert get("/v1/demo", token="wrong").status_code == 401
    created = httpx.put(
        f"http://127.0.0.1:{http_port}/v1/estimators/long",
        json={"model": "column", "settings": {"horizon": 100}},
        headers={"Authorization": f"Bearer {TOKEN}"},
        trust_env=False,
        timeout=240,
    )
    assert created.status_code == 201
    eventually(lambda: get(plain).json()["sequence"] >= 3)
    eventually(lambda: get("/v1/estimators/long").json()["backend"] == "pool")

    service.terminate()
    service.wait(240)
    assert {path.name for path in (tmp_path / "data").iterdir()} == {"asmhe.sqlite3", "lock"}
    up("service", "least sq")
    truth = get("/v1/demo/truth").json()["truth"][0]
    assert truth["sequence"] > 3
    for path in robust, plain:
        estimate = get(f"{path}/history").json()["estimates"][truth["sequence"] - 1]
        assert (estimate["time"], estimate["status"]) == (truth["time"], "ok")
    assert SECRET not in pool.log.read_text() + service.log.read_text()


@pytest.mark.skipif(not shutil.which("docker-compose"), reason="needs docker-compose")
def test_compose_accepts_the_file_but_not_without_a_secret(launch):
    command = ["docker-compose", "-f", COMPOSE_FILE, "config"]
    secrets = {"ASMHE_POOL_SECRET": SECRET, "ASMHE_TOKEN": TOKEN}
    accepted = launch(command, **secrets)
    assert accepted.wait(240) == 0, accepted.log.read_text()
    for variable in secrets:
        refused = launch(command, **secrets | {variable: ""})
        assert refused.wait(240) != 0 and variable in refused.log.read_text()


def test_the_image_is_given_every_package_and_the_extras_of_the_bridge_and_of_parquet():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["only-include"]
    assert {f"!{package}" for package in packages} <= set((ROOT / ".dockerignore").read_text().split())
    [extras] = re.findall(r"^ARG EXTRAS=(.*)", (ROOT / "docker" / "Dockerfile").read_text(), re.MULTILINE)
    needed = {"mqtt", "opcua", "parquet", "sparkplug"}
    assert needed <= set(extras.split(",")) <= project["project"]["optional-dependencies"].keys()


def test_compose_publishes_on_loopback_only():
    services = yaml.safe_load(COMPOSE_FILE.read_text())["services"].values()
    assert [port for service in services for port in service.get("ports", [])] == ["127.0.0.1:8000:8000"]
