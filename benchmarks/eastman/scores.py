"""How a replay's estimates compare with the truth."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks.eastman.pi_control import FAULT_TIME, FAULTS, Run, Table
from estimator import Estimate
from plant_models import Model

# What a parameter's errors are measured against, unless it changes: the size of its own fault.
_FAULT_SIZES = {"z_A": 0.03, "z_B": 0.005, "T_wr_in": 5.0, "T_ws_in": 5.0}
_SETTLED = 10.0  # h


def estimation_report(model: Model, fault: int, run: Run, estimates: Sequence[Estimate]) -> Iterator[str]:
    statuses = Counter(estimate.status for estimate in estimates)
    healths = Counter(sensor.health for estimate in estimates for sensor in estimate.sensors.values())
    flagged = healths["suspect"] + healths["rejected"]
    yield f"rows {dict(statuses)}; {flagged} of {flagged + healths['ok']} readings flagged"
    for name in model.estimated_parameters:
        yield _parameter_line(model, name, fault, run.log["t"], estimates)
    if run.truth:
        errors = np.array(
            [
                [(value - run.truth[name][k]) / sd for name, (value, sd) in each.states.items()]
                for k, each in enumerate(estimates)
            ]
        )
        shares = (f"{(np.abs(errors) < sds).mean():.1%} within {sds} sds" for sds in (2, 3))
        worst = np.sqrt(np.square(errors).mean(axis=0)).max()
        yield f"states: {', '.join(shares)}; the worst one's rms is {worst:.2f} sds"


def likeness_report(ours: Table, theirs: Table) -> str:
    """Of two logs of one fault, column by column. Their noise differs."""
    is_late = theirs["t"] > _SETTLED
    pairs = [(ours[name][is_late], theirs[name][is_late]) for name in theirs if name != "t"]
    shift = max(abs(one.mean() - other.mean()) / other.std() for one, other in pairs)
    spreads = [one.std() / other.std() for one, other in pairs]
    jitters = [np.diff(one).std() / np.diff(other).std() for one, other in pairs]
    return (
        f"means within {shift:.2f} sds; sds {min(spreads):.2f} to {max(spreads):.2f} times the log's, "
        f"and those of the changes from row to row {min(jitters):.2f} to {max(jitters):.2f} times"
    )


def _parameter_line(
    model: Model, name: str, fault: int, times: np.ndarray, estimates: Sequence[Estimate]
) -> str:
    base = model.parameters[name].value
    changed = FAULTS[fault].get(name, base)
    size = abs(changed - base) or _FAULT_SIZES[name]
    values, sds = np.transpose([estimate.parameters[name] for estimate in estimates])
    errors = values - np.where(times > FAULT_TIME, changed, base)
    is_late = times > _SETTLED
    summary = (
        f"{name:<8} from {_SETTLED:g} h on {values[is_late].mean():.6g} ± {values[is_late].std():.1g}, "
        f"off by {errors[is_late].mean() / size:+.1%}"
    )
    if changed == base:
        return (
            f"{summary}; at worst {np.abs(errors).max() / size:.0%} and {np.abs(errors / sds).max():.1f} sds"
        )
    return f"{summary} of its change; {(np.abs(errors) > 3 * sds).sum()} rows are over 3 sds off"
