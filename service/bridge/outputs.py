"""What may be published of an estimate, under the names of replay's columns."""

from service.client import Description, Estimate
from service.files.tables import SENSOR_FIELDS

Output = float | str | None


def output_names(description: Description) -> list[str]:
    uncertain = [*description.states, *description.parameters]
    return [
        "time",
        "status",
        *uncertain,
        *description.algebraics,
        *(f"{name}.sd" for name in uncertain),
        *(f"{name}.{field}" for name in description.sensors for field in SENSOR_FIELDS),
    ]


def outputs(estimate: Estimate) -> dict[str, Output]:
    found: dict[str, Output] = {"time": estimate.time, "status": estimate.status}
    for name, variable in (estimate.states | estimate.parameters | estimate.algebraics).items():
        found |= {name: variable.value, f"{name}.sd": variable.sd}
    for name, sensor in estimate.sensors.items():
        found |= {f"{name}.{field}": getattr(sensor, field) for field in SENSOR_FIELDS}
    return found


def is_text(name: str) -> bool:
    return name in ("time", "status") or name.endswith(".health")
