"""The Temperature Control Lab: two heaters, each with a lagging sensor. docs/models.md credits the data."""

from plant_models.model import Model


def build() -> Model:
    model = Model("tclab")
    loss = model.parameter(
        "a", 0.0052565, estimate=True, initial_sd=1e-3, process_sd=2e-6, min=0, max=0.05, unit="1/s"
    )
    # The room is not measured and differs from run to run.
    ambient = model.parameter("Ta", 22, estimate=True, initial_sd=2, unit="degC")
    coupling = model.parameter("c", 0.0023455, unit="1/s")
    lag = model.parameter("tau", 18.265, unit="s")
    heaters = [model.state(f"Th{i}", initial=22, initial_sd=2, process_sd=0.02, unit="degC") for i in (1, 2)]

    for i, heater, other in zip((1, 2), heaters, reversed(heaters), strict=True):
        # No log has heater 2 on, so it borrows the gain fitted for heater 1.
        gain = model.parameter(f"b{i}", 0.0053367, unit="K/s per %")
        power = model.input(f"Q{i}", default=0, unit="%")
        sensor = model.state(f"Ts{i}", initial=22, initial_sd=2, process_sd=0.01, unit="degC")
        model.derivative(heater, loss * (ambient - heater) + coupling * (other - heater) + gain * power)
        model.derivative(sensor, (heater - sensor) / lag)
        model.sensor(f"T{i}", sensor, sd=0.12, unit="degC")

    model.settings = {"sample_time": 1, "horizon": 10, "loss": "fair"}
    return model
