"""The change of grade, against the optimum that IPOPT gave for another implementation."""

from pytest import approx

from benchmarks.studies.polypropylene_transition import TRANSITION
from optimal_control import optimize
from plant_models import load_model


def test_the_optimum_and_its_first_moves():
    plan = optimize(load_model(TRANSITION))
    assert (plan.status, plan.solver, plan.warnings) == ("ok", "asmhe", [])
    assert plan.objective == approx(1199.28, abs=0.005)
    assert plan.inputs["C_Tf"][:6] / 0.0272 == approx([0, 0, 0, 0.6694, 1.0259, 0.9854], abs=1e-4)
    assert plan.inputs["C_Af"][:6] / 1e-5 == approx([0.5, 0.9581, 1.2556, 1.1833, 1.0937, 1.0403], abs=1e-4)
    assert plan.outputs["NAMW"][5:] == approx(160000, rel=0.01)
