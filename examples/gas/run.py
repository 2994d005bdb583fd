"""Plan the pipeline's day for one and three scenarios, on two meshes, and with weight on the worst case."""

import runpy
from pathlib import Path

from asmhe import optimize

build = runpy.run_path(str(Path(__file__).with_name("model.py")))["build"]
ONE = (1.2,)
THREE = 1.2, 1.1, 1.3
# Points in each pipe, peaks, risk_weight, and the solver that suits the size. README.md says why.
PLANS = [
    (2, ONE, 0.0, "asmhe"),
    (2, THREE, 0.0, "ipopt"),
    (2, THREE, 0.5, "ipopt"),
    (2, THREE, 0.9, "ipopt"),
    (10, ONE, 0.0, "ipopt"),
]

if __name__ == "__main__":
    print("points  risk  solver  status  objective  kWh for each peak")
    for points, peaks, weight, solver in PLANS:
        plan = optimize(build(points, peaks), risk_weight=weight, solver=solver)
        energies = "  ".join(f"{0.5 * each.outputs['power'][:-1].sum():.0f}" for each in plan.scenarios)
        print(f"{points:6}{weight:6}  {solver:8}{plan.status:8}{plan.objective:.7f}  {energies}", flush=True)
