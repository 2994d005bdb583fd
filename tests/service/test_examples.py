"""`asmhe examples`."""

from pathlib import Path

import pytest

from plant_models import load_model
from service.commands import examples
from service.errors import Refusal


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_each_that_is_listed_has_a_summary_and_can_be_copied(capsys):
    examples.run(None)
    listed = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert listed["heat"] == "Heat conduction in a rod"
    for name in listed:
        examples.run(name)
    copied = {path for path in Path().rglob("*") if path.is_file()}
    shipped = {path.relative_to(examples.FOLDER) for path in examples.FOLDER.rglob("*.*")}
    assert copied == {path for path in shipped if path.suffix != ".pyc"} - {Path("README.md")}
    assert load_model("polypropylene/known_termination.toml").states


def test_an_edited_copy_is_kept():
    examples.run("heater")
    examples.run("heater")
    Path("heater.toml").unlink()
    Path("heater_log.csv").write_text("mine")
    with pytest.raises(Refusal, match=r"heater_log\.csv is here already"):
        examples.run("heater")
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]


def test_a_misspelt_name():
    with pytest.raises(Refusal, match='Did you mean "pendulum"'):
        examples.run("pendulam")
