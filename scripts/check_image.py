"""Build the Docker image with no Docker engine, and try it.

sudo .venv/bin/python scripts/check_image.py

It needs Debian, root, buildah and debootstrap. The base image comes from this machine's Debian mirror, and
the wheels from its pip. The container shares this machine's network, and listens on loopback only.
"""

import argparse
import os
import platform
import re
import secrets
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import httpx

ROOT = Path(__file__).parents[1]
DOCKERFILE = ROOT / "docker" / "Dockerfile"
PATIENCE = 240  # Seconds. It only ends a hang.


def main(folder: Path, mirror: str) -> None:
    # Images of its own, which go with the folder.
    buildah = ["buildah", "--storage-driver=vfs", f"--root={folder}/images", f"--runroot={folder}/run"]
    make_base_image(buildah, folder / "debian", mirror)
    gather_wheels(folder / "wheels")
    options = ["--isolation=chroot", "--format=docker", "--pull-never", "--build-arg=BASE=localhost/base"]
    run(*buildah, "bud", *options, f"--volume={folder}/wheels:/wheels", "-t", "asmhe", "-f", DOCKERFILE, ROOT)
    container = output(*buildah, "from", "--pull-never", "localhost/asmhe")
    inside = [*buildah, "run", "--isolation=chroot", container, "--"]
    expect("it runs as user 10001", output(*inside, "id", "-u") == "10001")
    imports = "import aiomqtt, asyncua, pyarrow, service.bridge.sparkplug"
    expect("it has the libraries of the bridge and of Parquet", succeeds(*inside, "python", "-c", imports))
    health_check = output(
        *buildah, "inspect", "--format={{index .Docker.Config.Healthcheck.Test 1}}", container
    )
    try_service(inside, health_check, folder / "log")


def make_base_image(buildah: list[str], tree: Path, mirror: str) -> None:
    release = platform.freedesktop_os_release()["VERSION_CODENAME"]
    run("debootstrap", "--variant=minbase", "--include=python3-venv", release, tree, mirror)
    (tree / "etc" / "pip.conf").write_text("[global]\nno-index = true\nfind-links = /wheels\n")
    container = output(*buildah, "from", "scratch")
    run(*buildah, "add", container, tree, "/")
    run(*buildah, "config", "--env=PATH=/usr/sbin:/usr/bin:/sbin:/bin", container)
    run(*buildah, "commit", "--rm", "--format=docker", container, "base")


def gather_wheels(folder: Path) -> None:
    [extras] = re.findall(r"^ARG EXTRAS=(.*)", DOCKERFILE.read_text(), re.MULTILINE)
    pip = [sys.executable, "-m", "pip", "wheel", "--quiet", "--constraint", ROOT / "constraints.txt"]
    run(*pip, "--wheel-dir", folder, "hatchling", f"{ROOT}[{extras}]")


def try_service(inside: list[str], health_check: str, log: Path) -> None:
    token = secrets.token_hex(16)
    variables = [
        f"ASMHE_TOKEN={token}",
        "ASMHE_HOST=127.0.0.1",
        "ASMHE_PORT=0",
        "ASMHE_ALLOWED_HOSTS=service",
    ]
    command = [*inside, "env", *variables, "asmhe", "serve", "--data", "/data", "--workers", "2"]
    headers = {"Authorization": f"Bearer {token}", "Host": "service:8000"}
    with (
        serving(command, log) as port,
        httpx.Client(
            base_url=f"http://127.0.0.1:{port}", headers=headers, timeout=PATIENCE, trust_env=False
        ) as http,
    ):
        column = "/v1/estimators/column"
        long_window = {"model": "column", "settings": {"horizon": 100}}  # A short one stays in process.
        expect("it answers to its name", http.put(column, json=long_window).status_code == 201)
        deadline = time.monotonic() + PATIENCE
        while http.get(column).json()["backend"] != "pool" and time.monotonic() < deadline:
            time.sleep(0.5)
        expect("it estimates", http.post(f"{column}/samples", json=[{}, {}]).status_code == 200)
        expect("it solves on its ranks", http.get(column).json()["backend"] == "pool")
        expect(
            "its health check passes",
            succeeds(*inside, "env", f"ASMHE_PORT={port}", "sh", "-c", health_check),
        )
        expect("it makes a backup", succeeds(*inside, "asmhe", "backup", "copy.sqlite3", "--data", "/data"))
    expect("it compiles nothing", "Compiling" not in log.read_text())


@contextmanager
def serving(command: list[str], log: Path) -> Iterator[int]:
    """The service's port."""
    with log.open("w") as file, subprocess.Popen(command, stderr=file, start_new_session=True) as process:
        try:
            deadline = time.monotonic() + PATIENCE
            while not (address := re.search(r"http://127.0.0.1:(\d+)", log.read_text())):
                if process.poll() is not None or time.monotonic() > deadline:
                    sys.exit(f"The service did not start:\n{log.read_text()}")
                time.sleep(0.2)
            yield int(address[1])
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGTERM)


def configured_mirror() -> str:
    mirrors = output("apt-get", "indextargets", "--format=$(REPO_URI)", "Label: Debian").split()
    if not mirrors:
        sys.exit("apt knows of no Debian mirror. Run `apt-get update`, or give --mirror.")
    return mirrors[0]


def expect(claim: str, holds: bool) -> None:
    if not holds:
        sys.exit(f"FAILED: {claim}")
    print(f"ok: {claim}", flush=True)


def run(*command: str | Path) -> None:
    subprocess.run(command, check=True, stdout=sys.stderr)


def output(*command: str) -> str:
    return subprocess.check_output(command, text=True).strip()


def succeeds(*command: str) -> bool:
    return subprocess.run(command, timeout=PATIENCE).returncode == 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--mirror", help="the URL of a Debian mirror; by default, apt's")
    mirror = parser.parse_args().mirror or configured_mirror()
    with tempfile.TemporaryDirectory() as temporary:
        Path(temporary).chmod(0o755)  # The image's user must reach its files.
        main(Path(temporary), mirror)
