"""The manual's own commands, examples and links. Only the port differs."""

import os
import re
import shlex
import subprocess
import tomllib
from contextlib import redirect_stdout
from pathlib import Path
from unittest.mock import patch

import pytest

from plant_models import Simulator, load_model
from service import main
from service.bridge.config import read_config

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
ADDRESS = re.compile(r"(localhost|127\.0\.0\.1):8000")
# These install, measure, run until stopped, or need another machine's set-up.
NOT_RUN = re.compile(r"\b(make|pip|sudo|docker|sqlite3|pytest|benchmarks|asmhe (serve|demo|backup))\b")
CURL = """curl() { command curl --fail "$@"; }\n"""


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def at(url, code):
    return ADDRESS.sub(url.removeprefix("http://"), code)


def asmhe(line):
    """In this process, which has the solver loaded."""
    arguments, _, target = line.partition(" > ")
    with (
        open(target or os.devnull, "w", encoding="utf-8") as output,
        redirect_stdout(output),
        patch("sys.argv", shlex.split(arguments)),
        pytest.raises(SystemExit) as ending,
    ):
        main()
    assert ending.value.code == 0, line


def shell(script):
    for part in re.split(r"^(asmhe .*?)(?: +#.*)?\n", script, flags=re.MULTILINE):
        if part.startswith("asmhe "):
            asmhe(part)
        else:
            subprocess.run(["bash", "-ec", CURL + part], check=True, timeout=600)


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """The working folder, with the examples in it."""
    monkeypatch.setenv("ASMHE_PORT", "0")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    return tmp_path


def test_from_a_log_to_a_controller(start, clone):
    *steps, serve, loop = (code for _, code in blocks(TUTORIAL))
    shell("".join(steps))
    model = load_model("models/heater.toml")
    for name, truth in {"gain": 0.0053, "tau": 18, "leak": 0.007}.items():
        fitted = model.parameters[name]
        assert abs(fitted.value - truth) < 1.96 * fitted.initial_sd < truth / 2
    assert model.sensors["T1"].sd == pytest.approx(0.15, rel=0.2)
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")

    _, command, *options = serve.split()
    _, url = start(command, *(word if word.startswith("--") else clone / word for word in options))
    names = {}
    exec(at(url, loop), names)
    assert names["plant"].states["Th"] == pytest.approx(40, abs=1)


def test_the_other_pages_run_in_turn_against_one_service(start, clone):
    _, url = start("serve")
    for page in PAGES:
        for language, code in blocks(page) if page != TUTORIAL else ():
            if language == "sh" and not NOT_RUN.search(code):
                shell(at(url, code))
            elif language == "python":
                exec(compile(at(url, code), page.name, "exec"), {})
    assert load_model("fitted.toml").parameters["leak"].value == pytest.approx(0.007, rel=0.25)
    assert ",rejected" in Path("estimates.csv").read_text()


def test_every_toml_example_is_a_model_that_runs_or_a_bridge_to_the_heater(tmp_path):
    texts = [code for page in PAGES for language, code in blocks(page) if language == "toml"]
    # A folder with a README.md or a model.toml is a study, which tests/studies runs.
    studies = {
        path.parent for name in ("README.md", "model.toml") for path in ROOT.glob(f"examples/*/{name}")
    }
    files = [path for path in (ROOT / "examples").rglob("*.toml") if path.parent not in studies]
    texts += [path.read_text(encoding="utf-8") for path in files]
    path = tmp_path / "example.toml"
    for text in texts:
        path.write_text(text, encoding="utf-8")
        if "service" in tomllib.loads(text):
            assert read_config(path).service.estimator == "heater"
        else:
            plant = Simulator(load_model(path), sample_time=1)
            plant.advance()
            assert all(abs(reading) < 1000 for reading in plant.read().values()), text


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target).lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
