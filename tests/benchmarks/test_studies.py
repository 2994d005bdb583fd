"""The studies' runner, and the IPOPT transcription that they share."""

import pytest
from pytest import approx

from benchmarks.studies import __main__ as runner
from benchmarks.studies.case import Case, Outcome
from benchmarks.studies.ipopt_plan import plan_with_ipopt
from benchmarks.studies.plans import plan_case
from plant_models import load_model
from plant_models.goal import with_control
from tests.optimal_control.test_discretisation import DRAINED_TANK


@pytest.mark.parametrize("starts_at_rest", [False, True])
def test_both_sides_solve_the_same_problem(starts_at_rest):
    control = {
        "elements": 2,
        "inputs": {"u": {"max_move": 1.2, "move_scale": 2}},
        "targets": {"level": {"value": 1.5, "scale": 0.5}},
        "limits": {
            "soft": {"expression": "level", "max": 1.1, "soft_scale": 0.3},
            "level": {"equals": 1.2, "at": "end"},
        },
    }
    case = plan_case("tank", None, with_control(load_model(DRAINED_TANK), control), starts_at_rest)
    ours = case.asmhe()
    assert ours.solver == "asmhe"
    assert case.ipopt().value == approx(ours.value, rel=1e-6)


def test_what_the_transcription_lacks_is_refused():
    with pytest.raises(NotImplementedError, match="a shaped input"):
        plan_with_ipopt(with_control(load_model(DRAINED_TANK), {"inputs": {"u": {"shape": "free"}}}))


def test_the_rest_go_on_after_absent_data_or_a_failure(monkeypatch, capsys, tmp_path):
    studies = {
        "absent": lambda data: (data / "log.csv").read_text(),
        "broken": lambda data: [Case("case", 2.5, lambda: 1 / 0, lambda: Outcome(2.5, 10, 3, "ipopt"))],
    }
    monkeypatch.setattr(runner, "_studies", studies.items)
    monkeypatch.setattr(runner, "_warm_up", lambda: None)
    assert runner.main(["absent", "--data", str(tmp_path)]) == 0
    capsys.readouterr()
    assert runner.main(["--data", str(tmp_path)]) == 1
    _, absent, title, ours, theirs = capsys.readouterr().out.splitlines()
    assert absent.startswith("absent: lacks data") and title == "broken: case (reference 2.5)"
    assert "asmhe failed with ZeroDivisionError" in ours
    assert theirs.split()[:4] == ["ipopt", "2.5", "10", "3"]


def test_a_study_is_found_by_its_name(capsys):
    assert runner.main(["polypropylene_transition"]) == 0
    assert capsys.readouterr().out.count("1199.283") == 2
