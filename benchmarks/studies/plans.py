"""The case of a study that is a model's [control] table."""

from benchmarks.studies.case import Case, Outcome
from benchmarks.studies.ipopt_plan import plan_with_ipopt
from optimal_control import optimize
from plant_models import Model
from plant_models.goal import with_control


def plan_case(name: str, reference: float | None, model: Model, starts_at_rest: bool = False) -> Case:
    """Both solvers keep the given mesh. `starts_at_rest` is for IPOPT, if the plant is unstable."""
    model = with_control(model, {"refine": False})
    return Case(
        name, reference, lambda: plan_with_asmhe(model), lambda: plan_with_ipopt(model, starts_at_rest)
    )


def plan_with_asmhe(model: Model) -> Outcome:
    plan = optimize(model)
    solver = f"{plan.solver}, degraded" if plan.reason else str(plan.solver)
    return Outcome(plan.objective, plan.variables, plan.iterations or 0, solver)
