"""The vessels, the streams between them, and their balances.

Units are Downs and Vogel's: h, lbmol, lb, ft3, mmHg, °C and MBtu. A stream is a vector of component flows.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import casadi
from casadi import DM, SX

from plant_models.built_in.tennessee_eastman.components import (
    GAS_CONSTANT,
    GASES,
    LIQUIDS,
    ZERO_CELSIUS,
    gas_energies,
    gas_enthalpies,
    liquid_enthalpies,
    liquid_volume,
    mass,
    mixture,
    shares,
    vapour_pressures,
)

ATMOSPHERE = 760.0
_REACTOR_SIZE = 1300.0
_SEPARATOR_SIZE = 3500.0
_MIXER_SIZE = 5000.0
_FEED_TEMPERATURE = 45.0
_STOICHIOMETRY = [  # of A to H, in each reaction
    [-1, 0, -1, -1, 0, 0, 1, 0],
    [-1, 0, -1, 0, -1, 0, 0, 1],
    [-1, 0, 0, 0, -1, 1, 0, 0],
    [0, 0, 0, -1.5, 0, 1, 0, 0],
]
_REACTION_HEATS = [0.06899381054, 0.05, 0, 0]
_STRIPPED_GASES = [0.995, 0.991, 0.99]  # the shares of A, B and C that leave overhead
_VOLATILITIES = [8.501, 11.402, 11.795, 0.048, 0.0242]  # of D to H, in the stripper


class Contents(NamedTuple):
    """Of a vessel, or their rates of change."""

    holdups: SX
    temperature: SX


class PlantState(NamedTuple):
    reactor: Contents
    separator: Contents
    stripper: Contents
    mixer: Contents
    reactor_water: SX  # its temperature at the outlet
    condenser_water: SX


class Disturbances(NamedTuple):
    z_A: SX  # the mole fractions in the A and C feed
    z_B: SX
    T_wr_in: SX  # the cooling water's temperatures at the inlets
    T_ws_in: SX


class Flash:
    """The two phases in the reactor or the separator."""

    def __init__(self, contents: Contents, size: float) -> None:
        holdups, temperature = contents
        self.liquid = _liquid_part(holdups)
        self.x = shares(self.liquid)
        self.liquid_volume = liquid_volume(self.liquid, temperature)
        self.gas_volume = size - self.liquid_volume
        self.partial_pressures = casadi.vertcat(
            holdups[GASES] * (GAS_CONSTANT * (temperature + ZERO_CELSIUS) / self.gas_volume),
            self.x[LIQUIDS] * vapour_pressures(temperature),
        )
        self.pressure = casadi.sum1(self.partial_pressures)
        self.y = self.partial_pressures / self.pressure


class Flowsheet:
    """All that follows from the state and the valves' positions, which are in %."""

    def __init__(self, state: PlantState, valves: Mapping[str, SX], disturbances: Disturbances) -> None:
        self.state = state
        self._valves = valves
        self._disturbances = disturbances
        self.reactor = Flash(state.reactor, _REACTOR_SIZE)
        self.separator = Flash(state.separator, _SEPARATOR_SIZE)
        self.x_stripper = shares(state.stripper.holdups)
        self.stripper_volume = liquid_volume(*state.stripper)
        self.y_mixer = shares(state.mixer.holdups)
        mixer_kelvin = state.mixer.temperature + ZERO_CELSIUS
        self.mixer_pressure = casadi.sum1(state.mixer.holdups) * mixer_kelvin * (GAS_CONSTANT / _MIXER_SIZE)
        self._add_feeds()
        self._add_gas_loop()
        self._add_stripper()

    def rates(self) -> PlantState:
        state = self.state
        valves = self._valves
        agitation = 1.5 + valves["agitator"] / 100
        reactor_conductance = 0.85549 * (-0.5 * agitation**2 + 2.75 * agitation - 2.5)
        reactor_duty = reactor_conductance * (state.reactor_water - state.reactor.temperature)
        condenser_conductance = 0.404655 * (1 - 1 / (1 + (casadi.sum1(self.effluent) / 3528.73) ** 4))
        # The condenser lies before the separator, so its hot side is at the reactor's temperature.
        condenser_duty = condenser_conductance * (state.condenser_water - state.reactor.temperature)
        reactor_cooling = valves["reactor_water"] * (self._disturbances.T_wr_in - state.reactor_water)
        condenser_cooling = valves["condenser_water"] * (self._disturbances.T_ws_in - state.condenser_water)
        return PlantState(
            self._reactor_rates(reactor_duty),
            self._separator_rates(condenser_duty),
            self._stripper_rates(),
            self._mixer_rates(),
            (5005.3 * reactor_cooling - reactor_duty * (1e6 / 1.8)) / 7060,
            (6006.36 * condenser_cooling - condenser_duty * (1e6 / 1.8)) / 11138,
        )

    def _add_feeds(self) -> None:
        valves = self._valves
        z_A = self._disturbances.z_A
        z_B = self._disturbances.z_B
        self.A_feed = valves["A_feed"] * mixture(A=0.9999, B=0.0001)
        self.D_feed = 4 * valves["D_feed"] * mixture(D=0.9999, B=0.0001)
        self.E_feed = 4 * valves["E_feed"] * mixture(E=0.9999, F=0.0001)
        self.AC_feed = 15 * valves["AC_feed"] * mixture(A=z_A, B=z_B, C=1 - z_A - z_B)

    def _add_gas_loop(self) -> None:
        valves = self._valves
        reactor = self.reactor
        separator = self.separator
        self.reactor_feed = _stream(
            1937.6 * casadi.sqrt(self.mixer_pressure - reactor.pressure), self.y_mixer
        )
        self.effluent = _stream(4574.21 * casadi.sqrt(reactor.pressure - separator.pressure), reactor.y)
        self.purge = _stream(
            0.151169 * valves["purge"] * casadi.sqrt(separator.pressure - ATMOSPHERE), separator.y
        )

        rise = self.mixer_pressure - separator.pressure
        compressed = 280275 * (1 + (1 - (self.mixer_pressure / separator.pressure) ** 3) / 1.197)
        bypassed = 53.349 * valves["recycle"] * casadi.sqrt(rise)
        self.recycle = _stream(compressed - bypassed, separator.y)
        suction_kelvin = self.state.separator.temperature + ZERO_CELSIUS
        self.compressor_work = (
            1.8e-6 * 1.9872 * compressed / mass(separator.y) * suction_kelvin * rise / separator.pressure
        )

    def _add_stripper(self) -> None:
        valves = self._valves
        temperature = self.state.stripper.temperature
        underflow = 15 * valves["separator"]
        self.underflow = underflow * self.separator.x
        self.product = 10 * valves["product"] * self.x_stripper
        self.steam_duty = 3e-4 * valves["steam"] * (100 - temperature)

        vapour_ratio = casadi.sum1(self.AC_feed) / underflow
        factors = DM(_VOLATILITIES) * (vapour_ratio * (363.744 / (177 - temperature) - 2.22579488))
        stripped = casadi.vertcat(*_STRIPPED_GASES, factors / (1 + factors))
        self.overhead = stripped * (self.AC_feed + self.underflow)

    def _reactions(self) -> SX:
        """In lbmol/h: to G, to H, and the two to F."""
        p_A, _, p_C, p_D, p_E, *_ = self.reactor.partial_pressures.elements()
        RT = 1.987 * (self.state.reactor.temperature + ZERO_CELSIUS)
        main = p_A**1.1544 * p_C**0.3735
        side = casadi.exp(53.4060443 - 60000 / RT) * p_A
        return self.reactor.gas_volume * casadi.vertcat(
            casadi.exp(31.5859536 - 40000 / RT) * main * p_D,
            casadi.exp(3.00094014 - 20000 / RT) * main * p_E,
            side * p_E,
            0.767488334 * side * p_D,
        )

    def _reactor_rates(self, duty: SX) -> Contents:
        state = self.state
        reactions = self._reactions()
        gains = self.reactor_feed - self.effluent + DM(_STOICHIOMETRY).T @ reactions
        heat = (
            casadi.dot(self.reactor_feed, gas_enthalpies(state.mixer.temperature))
            - casadi.dot(self.effluent, gas_enthalpies(state.reactor.temperature))
            + casadi.dot(DM(_REACTION_HEATS), reactions)
            + duty
        )
        return _balance(state.reactor, gains, heat, _energies_of_liquids)

    def _separator_rates(self, duty: SX) -> Contents:
        state = self.state
        vapour = self.recycle + self.purge
        heat = (
            casadi.dot(self.effluent, gas_enthalpies(state.reactor.temperature))
            - casadi.dot(vapour, gas_enthalpies(state.separator.temperature))
            - casadi.dot(self.underflow, liquid_enthalpies(state.separator.temperature))
            - self.compressor_work
            + duty
        )
        return _balance(state.separator, self.effluent - vapour - self.underflow, heat, _energies_of_liquids)

    def _stripper_rates(self) -> Contents:
        state = self.state
        gains = self.AC_feed + self.underflow - self.overhead - self.product
        heat = (
            casadi.dot(self.AC_feed, gas_enthalpies(_FEED_TEMPERATURE))
            + casadi.dot(self.underflow, liquid_enthalpies(state.separator.temperature))
            - casadi.dot(self.overhead, gas_enthalpies(state.stripper.temperature))
            - casadi.dot(self.product, liquid_enthalpies(state.stripper.temperature))
            + self.steam_duty
        )
        return _balance(state.stripper, gains, heat, liquid_enthalpies)

    def _mixer_rates(self) -> Contents:
        state = self.state
        fresh = self.A_feed + self.D_feed + self.E_feed
        gains = fresh + self.overhead + self.recycle - self.reactor_feed
        heat = (
            casadi.dot(fresh, gas_enthalpies(_FEED_TEMPERATURE))
            + casadi.dot(self.overhead, gas_enthalpies(state.stripper.temperature))
            + casadi.dot(self.recycle, gas_enthalpies(state.separator.temperature))
            - casadi.dot(self.reactor_feed, gas_enthalpies(state.mixer.temperature))
            + self.compressor_work
        )
        return _balance(state.mixer, gains, heat, gas_energies)


def _stream(mass_flow: SX, fractions: SX) -> SX:
    return mass_flow / mass(fractions) * fractions


def _liquid_part(values: SX) -> SX:
    return casadi.vertcat(SX.zeros(GASES.stop), values[LIQUIDS])


def _energies_of_liquids(temperature: SX) -> SX:
    """The gases in the reactor and the separator store no heat."""
    return _liquid_part(liquid_enthalpies(temperature))


def _balance(contents: Contents, gains: SX, heat: SX, energies_at: Callable[[SX], SX]) -> Contents:
    """The energy balance, solved for the temperature's rate."""
    energies = energies_at(contents.temperature)
    capacity = casadi.dot(contents.holdups, casadi.jacobian(energies, contents.temperature))
    return Contents(gains, (heat - casadi.dot(gains, energies)) / capacity)
