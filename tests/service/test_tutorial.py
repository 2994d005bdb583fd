"""The tutorial's own commands, in order. Only the port differs."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from plant_models import load_model

ROOT = Path(__file__).parents[2]
ASMHE = f'asmhe() {{ {shlex.quote(sys.executable)} -c "import service; service.main()" "$@"; }}\n'


def test_from_a_log_to_a_controller(start, tmp_path, monkeypatch):
    def run(*command):
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
        assert result.returncode == 0, result.stderr
        return result.stdout

    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("ASMHE_PORT", "0")
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    page = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    *steps, serve, loop = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)

    run("bash", "-ec", ASMHE + "".join(steps))
    model = load_model(tmp_path / "models" / "heater.toml")
    for name, truth in {"gain": 0.0053, "tau": 18, "leak": 0.007}.items():
        assert model.parameters[name].value == pytest.approx(truth, rel=0.25)
    assert model.sensors["T1"].sd == pytest.approx(0.15, rel=0.2)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")

    _, *arguments, folder = serve.split()
    _, url = start(*arguments, tmp_path / folder)
    said = run(sys.executable, "-c", loop.replace("http://127.0.0.1:8000", url))
    assert float(said.split()[-2]) == pytest.approx(45, abs=1)
