"""Physical properties of the column's two components, in SI units. Arguments may be vectors."""

import math
from dataclasses import dataclass

import casadi
from casadi import DM, SX

GAS_CONSTANT = 8.3147


@dataclass(frozen=True)
class Alcohol:
    antoine: tuple[float, float, float]
    enthalpy_cubic: tuple[float, float, float, float]  # highest power first
    critical_temperature: float
    critical_pressure: float
    acentric_factor: float
    rackett: tuple[float, float, float, float]

    def vapour_pressure(self, temperature: SX) -> tuple[SX, SX]:
        """Return the pressure and its slope with temperature."""
        a, b, c = self.antoine
        inverse = 1 / (temperature + c)
        exponent = b * inverse
        pressure = casadi.exp(a - exponent)
        return pressure, pressure * (exponent * inverse)

    def liquid_enthalpy(self, temperature: SX) -> tuple[SX, SX]:
        """Return the enthalpy and its slope with temperature, the heat capacity."""
        c3, c2, c1, c0 = self.enthalpy_cubic
        enthalpy = ((c3 * temperature + c2) * temperature + c1) * temperature + c0
        return enthalpy, (3 * c3 * temperature + 2 * c2) * temperature + c1

    def latent_heat(self, temperature: SX, pressure: DM) -> SX:
        scale, omega = GAS_CONSTANT * self.critical_temperature, self.acentric_factor
        reduced = temperature * (1 / self.critical_temperature)
        cubed = reduced * reduced * reduced
        constant = scale * (6.09648 + 15.6875 * omega)
        linear = scale * (1.28862 + 13.4721 * omega)
        seventh = scale * (1.016 + 2.615 * omega)
        compressibility = casadi.sqrt(1 - pressure / self.critical_pressure / cubed)
        return compressibility * (constant + reduced * (seventh * (cubed * cubed) - linear))

    def molar_volume(self, temperature: SX) -> SX:
        a, b, limit, d = self.rackett
        # Derivatives reuse an exp, whereas each derivative of a general power costs another power.
        power = casadi.exp(d * casadi.log(1 - temperature * (1 / limit)))
        return casadi.exp(math.log(b) * power + math.log(b / a))


METHANOL = Alcohol(
    antoine=(23.48, 3626.6, -34.29),
    enthalpy_cubic=(2.6786e-4, -0.14779, 97.4289, -21045),
    critical_temperature=512.6,
    critical_pressure=8.096e6,
    acentric_factor=0.557,
    rackett=(2288, 0.2685, 512.4, 0.2453),
)
PROPANOL = Alcohol(
    antoine=(22.437, 3166.64, -80.15),
    enthalpy_cubic=(4.0449e-4, -0.1435, 121.4781, -30718),
    critical_temperature=536.7,
    critical_pressure=5.166e6,
    acentric_factor=0.612,
    rackett=(1235, 0.27136, 536.4, 0.24),
)
