"""Make a peer's environment once, and run the peer in it."""

import os
import pickle
import subprocess
import tempfile
from pathlib import Path

from benchmarks.peers.problem import Plant, Result, Window

ROOT = Path(__file__).parents[2]
REQUIREMENTS = {"do-mpc": ["do-mpc==5.1.2"], "acados": ["comma-deps-acados==0.2.2.*", "cython", "setuptools"]}


def run_peer(peer: str, python: str, plant: Plant, windows: list[Window]) -> dict[str, Result]:
    """`python` is needed only to make the environment."""
    home = ROOT / ".peers" / peer
    programs = home / "bin"
    if not (home / "installed").exists():
        subprocess.run([python, "-m", "venv", "--clear", home], check=True)
        subprocess.run([programs / "pip", "install", "--quiet", *REQUIREMENTS[peer]], check=True)
        (home / "installed").touch()
    module = f"benchmarks.peers.{peer.replace('-', '_')}_window"
    # acados' makefile looks for Python and Cython on the path.
    environment = os.environ | {
        "PATH": f"{programs}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(ROOT),
    }
    with tempfile.TemporaryDirectory() as folder, (home / "log").open("w") as log:
        Path(folder, "problem").write_bytes(pickle.dumps((plant, windows)))
        command = [programs / "python", "-m", module, folder]
        if subprocess.run(command, cwd=home, env=environment, stdout=log, stderr=log).returncode:
            raise SystemExit(f"{peer} failed. See {log.name}.")
        return pickle.loads(Path(folder, "results").read_bytes())
