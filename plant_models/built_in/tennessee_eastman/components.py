"""The properties of the components A to H, as vectors over them. Temperatures are in °C."""

import casadi
import numpy as np
from casadi import DM, SX

NAMES = "ABCDEFGH"
GASES = slice(0, 3)  # which the reactor and the separator hold as vapour only
LIQUIDS = slice(3, 8)
ZERO_CELSIUS = 273.15
GAS_CONSTANT = 998.9  # mmHg ft3/(lbmol K)
MOLAR_MASSES = DM([2, 25.4, 28, 32, 46, 48, 62, 76])

_ANTOINE = np.array(  # of D to H
    [
        [15.92, -1444, 259],
        [16.35, -2114, 265.5],
        [16.35, -2114, 265.5],
        [16.43, -2748, 232.9],
        [17.21, -3318, 249.6],
    ]
)
# These three are the coefficients of 1, T and T^2.
_DENSITY = np.array(  # lb/ft3
    [
        [1, 0, 0],
        [1, 0, 0],
        [1, 0, 0],
        [23.3, -0.07, -2e-4],
        [33.9, -0.0957, -1.52e-4],
        [32.8, -0.0995, -2.33e-4],
        [49.9, -0.0191, -4.25e-4],
        [50.5, -0.0541, -1.5e-4],
    ]
)
_LIQUID_HEAT = np.array(  # Btu/(lb °F)
    [
        [1, 0, 0],
        [1, 0, 0],
        [1, 0, 0],
        [0.96, 8.7e-3, 4.81e-5],
        [0.573, 2.41e-3, 1.82e-5],
        [0.652, 2.18e-3, 1.94e-5],
        [0.515, 5.65e-4, 3.82e-6],
        [0.471, 8.7e-4, 2.62e-6],
    ]
)
_GAS_HEAT = np.array(
    [
        [3.411, 7.18e-4, 6e-7],
        [0.3799, 1.08e-3, -3.98e-7],
        [0.2491, 1.36e-5, -3.93e-8],
        [0.3567, 8.51e-4, -3.12e-7],
        [0.3463, 8.96e-4, -3.27e-7],
        [0.393, 1.02e-3, -3.12e-7],
        [0.17, 0, 0],
        [0.15, 0, 0],
    ]
)
_LATENT_HEAT = np.array([1, 1, 1, 86.7, 160, 160, 225, 209])  # Btu/lb


def mixture(**fractions: SX | float) -> SX:
    return SX(casadi.vertcat(*(fractions.get(name, 0) for name in NAMES)))


def shares(amounts: SX) -> SX:
    return amounts / casadi.sum1(amounts)


def mass(amounts: SX) -> SX:
    return casadi.dot(amounts, MOLAR_MASSES)


def liquid_volume(amounts: SX, temperature: SX) -> SX:
    """In ft3, of amounts in lbmol."""
    densities = DM(_DENSITY) @ casadi.vertcat(1, temperature, temperature**2)
    return casadi.dot(amounts, MOLAR_MASSES / densities)


def vapour_pressures(temperature: SX) -> SX:
    """Of D to H, in mmHg."""
    a, b, c = map(DM, _ANTOINE.T)
    return casadi.exp(a + b / (temperature + c))


def liquid_enthalpies(temperature: SX) -> SX:
    """In MBtu/lbmol, as all energies here."""
    return _sensible_heats(_LIQUID_HEAT, temperature)


def gas_enthalpies(temperature: SX | float) -> SX:
    return _sensible_heats(_GAS_HEAT, temperature) + 1e-6 * MOLAR_MASSES * DM(_LATENT_HEAT)


def gas_energies(temperature: SX) -> SX:
    return gas_enthalpies(temperature) - 3.57696e-6 * (temperature + ZERO_CELSIUS)


def _sensible_heats(specific_heats: np.ndarray, temperature: SX | float) -> SX:
    integrals = casadi.vertcat(temperature, temperature**2 / 2, temperature**3 / 3)
    return DM(1.8e-6 * MOLAR_MASSES.full() * specific_heats) @ integrals
