"""The published steady state, and how far the plant strays from its equations in the public logs.

Those logs have a row every 0.05 h, but their controllers move the valves every 3 s, on noisy readings. The
disturbances below are what that leaves unexplained in one row, in a simulation of the same loops.
"""

from typing import NamedTuple


class Valve(NamedTuple):
    position: float  # %, as are the sds
    lag: float  # s
    input_sd: float  # of a logged input from its mean until the next row
    process_sd: float


class Temperature(NamedTuple):
    value: float  # °C
    process_sd: float


# An analyser's loop moves its valve in steps, so these input_sds are those of the rows with a step. The
# process_sds are at least a fifth of them, which spares the estimator's mesh from following each step.
VALVES = {
    "D_feed": Valve(63.05263039, 8, 0.8, 0.16),
    "E_feed": Valve(53.97970677, 8, 0.6, 0.12),
    "A_feed": Valve(24.64355755, 6, 3.8, 0.76),
    "AC_feed": Valve(61.30192144, 9, 1.25, 0.37),
    "recycle": Valve(22.21, 7, 0.2, 0.16),
    "purge": Valve(40.06374673, 5, 2.1, 0.42),
    "separator": Valve(38.1003437, 5, 2.9, 1.7),
    "product": Valve(46.53415582, 5, 2.3, 1.3),
    "steam": Valve(47.44573456, 120, 0.4, 0.08),
    "reactor_water": Valve(41.10581288, 5, 0.5, 0.4),
    "condenser_water": Valve(18.11349055, 5, 1.4, 1.1),
    "agitator": Valve(50, 5, 0, 0.01),
}
# r is the reactor, s the separator, c the stripper (a column) and m the mixer. wr and ws are the outlets of
# the reactor's and the condenser's cooling water. Their disturbances are widened by two thirds, since the
# real ones come together with the vessels'.
TEMPERATURES = {
    "r": Temperature(120.4, 0.03),
    "s": Temperature(80.1094023, 0.045),
    "c": Temperature(65.731029, 0.01),
    "m": Temperature(86.1201149, 0.015),
    "wr": Temperature(94.59927549, 0.07),
    "ws": Temperature(77.29698353, 0.1),
}
VESSELS = "rscm"
HOLDUPS = {  # lbmol, in each vessel
    "A": (10.40491389, 63.75581199, 0.4306056376, 107.7562698),
    "B": (4.363996017, 26.74026066, 0.0079906200783, 29.77250546),
    "C": (7.570059737, 46.38532432, 0.9056036089, 88.32481135),
    "D": (0.4230042431, 0.2464521543, 0.016054258216, 23.03929507),
    "E": (24.15513437, 15.20484404, 0.7509759687, 62.85848794),
    "F": (2.942597645, 1.852266172, 0.088582855955, 5.546318688),
    "G": (154.3770655, 52.44639459, 48.27726193, 11.92244772),
    "H": (159.186596, 41.20394008, 39.38459028, 5.555448243),
}
RELATIVE_PROCESS_SDS = {  # of those
    "A": (4e-4, 2e-4, 3e-4, 1e-4),
    "B": (4e-4, 1e-4, 3e-4, 1e-4),
    "C": (5e-4, 2e-4, 3e-4, 1e-4),
    "D": (3e-3, 3e-3, 1e-3, 1e-4),
    "E": (3e-4, 1e-3, 1e-3, 1e-4),
    "F": (2e-4, 8e-4, 1e-3, 2e-4),
    "G": (5e-5, 4e-4, 4e-4, 4e-4),
    "H": (5e-5, 4e-4, 4e-4, 5e-4),
}
# A log's reading is a second or two older than its row, and these two valves move much in that time.
FLOW_SDS = {"separator_underflow": 0.35, "product_flow": 0.22}
