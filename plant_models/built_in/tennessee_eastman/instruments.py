"""The 41 sensors, in metric units and with their published noise."""

from typing import NamedTuple

import casadi
from casadi import SX

from plant_models.built_in.tennessee_eastman.components import NAMES, liquid_volume, mass
from plant_models.built_in.tennessee_eastman.flowsheet import ATMOSPHERE, Flowsheet

KG_PER_LB = 0.454
_FT3_PER_M3 = 35.3145
_GAS_SDS = dict(zip(NAMES, (0.25, 0.1, 0.25, 0.1, 0.25, 0.025, 0.05, 0.05), strict=True))
_PRODUCT_SDS = {"D": 0.01, "E": 0.01, "F": 0.01, "G": 0.5, "H": 0.5}
# In hours. The dead times are 0.1 and 0.25, but the public logs show each result one row later.
_GAS_AGE = 0.15
_PRODUCT_AGE = 0.3


class Instrument(NamedTuple):
    measures: SX
    sd: float
    unit: str
    delay: float = 0.0


def instruments(plant: Flowsheet) -> dict[str, Instrument]:
    feed_sds = {name: _GAS_SDS[name] for name in "ABCDEF"}
    return (
        _meters(plant)
        | _analyser("feed", plant.y_mixer, feed_sds, _GAS_AGE)
        | _analyser("purge", plant.separator.y, _GAS_SDS, _GAS_AGE)
        | _analyser("product", plant.x_stripper, _PRODUCT_SDS, _PRODUCT_AGE)
    )


def _meters(plant: Flowsheet) -> dict[str, Instrument]:
    state = plant.state
    return {
        "A_feed": _gas_flow(plant.A_feed, 0.0012),
        "D_feed": Instrument(KG_PER_LB * mass(plant.D_feed), 18, "kg/h"),
        "E_feed": Instrument(KG_PER_LB * mass(plant.E_feed), 22, "kg/h"),
        "AC_feed": _gas_flow(plant.AC_feed, 0.05),
        "recycle_flow": _gas_flow(plant.recycle, 0.2),
        "reactor_feed": _gas_flow(plant.reactor_feed, 0.21),
        "reactor_pressure": _gauge(plant.reactor.pressure),
        "reactor_level": Instrument((plant.reactor.liquid_volume - 84.6) / 6.667, 0.5, "%"),
        "reactor_temperature": _thermometer(state.reactor.temperature),
        "purge_flow": _gas_flow(plant.purge, 0.0017),
        "separator_temperature": _thermometer(state.separator.temperature),
        "separator_level": Instrument((plant.separator.liquid_volume - 27.5) / 2.9, 1, "%"),
        "separator_pressure": _gauge(plant.separator.pressure),
        "separator_underflow": _liquid_flow(plant.underflow, state.separator.temperature, 0.125),
        "stripper_level": Instrument((plant.stripper_volume - 78.25) / 1.565, 1, "%"),
        "stripper_pressure": _gauge(plant.mixer_pressure),
        "product_flow": _liquid_flow(plant.product, state.stripper.temperature, 0.115),
        "stripper_temperature": _thermometer(state.stripper.temperature),
        "steam_flow": Instrument(472.16 * plant.steam_duty, 1.15, "kg/h"),
        "compressor_work": Instrument(293.07 * plant.compressor_work, 0.2, "kW"),
        "reactor_water_out": _thermometer(state.reactor_water),
        "condenser_water_out": _thermometer(state.condenser_water),
    }


def _gas_flow(stream: SX, sd: float) -> Instrument:
    return Instrument(casadi.sum1(stream) * (0.359 / _FT3_PER_M3), sd, "1000 standard m3/h")


def _liquid_flow(stream: SX, temperature: SX, sd: float) -> Instrument:
    return Instrument(liquid_volume(stream, temperature) / _FT3_PER_M3, sd, "m3/h")


def _gauge(pressure: SX) -> Instrument:
    return Instrument((pressure - ATMOSPHERE) * (101.325 / ATMOSPHERE), 0.3, "kPa gauge")


def _thermometer(temperature: SX) -> Instrument:
    return Instrument(temperature, 0.01, "°C")


def _analyser(stream: str, fractions: SX, sds: dict[str, float], age: float) -> dict[str, Instrument]:
    return {
        f"{stream}_{name}": Instrument(100 * fractions[NAMES.index(name)], sd, "mol %", age)
        for name, sd in sds.items()
    }
