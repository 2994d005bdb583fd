"""A disease's seasonal transmission, from 520 reports. IPOPT has the thesis' own form and mesh."""

from collections.abc import Iterator
from pathlib import Path

import casadi
import numpy as np
from casadi import SX

from benchmarks.studies.case import Case, Outcome
from benchmarks.studies.ipopt_fit import Nlp, outcome_of, point_times
from examples.disease.model import NOISE_WEIGHT, PERIOD, POPULATION, RECOVERY, REPORT_WEIGHT, SEASONS
from examples.disease.run import fit_periods, read_periods


def cases(data: Path | None) -> Iterator[Case]:
    if data is None:
        raise FileNotFoundError("give --data, a folder with disease/cases.csv")
    periods = read_periods(data / "disease" / "cases.csv")
    yield Case("520 periods", 147164.73, lambda: outcome_of(fit_periods(periods)), lambda: by_ipopt(periods))


def by_ipopt(periods: list[dict[str, float]]) -> Outcome:
    """The infectious and the count of all cases start from the reports."""
    columns = {name: np.array([period[name] for period in periods]) for name in periods[0]}
    reports = np.column_stack([columns["reported_cases"], columns["reporting_fraction"]])
    new_cases = reports[:, 0] / reports[:, 1]
    edges = PERIOD * np.arange(len(periods) + 1)
    times = point_times(edges)
    infectious = np.r_[new_cases[0], new_cases.repeat(3)]
    total = np.interp(times, edges, np.r_[0, new_cases.cumsum()])
    guess = np.column_stack([np.full(len(times), 250_000), infectious, total])
    upper = np.tile([POPULATION, POPULATION, np.inf], (len(times), 1))
    upper[0, 2] = 0.0

    nlp = Nlp()
    states = nlp.unknowns(guess, 1.0, 0.0, upper)
    betas = nlp.unknowns(np.ones(SEASONS), 1.0, 0.01, 5.0)
    noise = nlp.unknowns(np.zeros(len(periods)), 1.0)
    others = np.column_stack([betas[columns["season"].astype(int) - 1], noise])
    nlp.collocate(_rates(), edges, states, others, columns["births_per_day"][:, None])
    totals = states[::3, 2]
    nlp.add_squares(_residuals(), np.column_stack([totals[:-1], totals[1:], noise]), reports)
    nlp.require(_mean(), betas[None], np.empty((1, 0)), 0.75, 1.5)
    return nlp.minimise()


def _rates() -> casadi.Function:
    x = SX.sym("x", 3)
    others = SX.sym("others", 2)
    births = SX.sym("births")
    susceptible, infectious, _ = x.elements()
    beta, noise = others.elements()
    new = beta * susceptible * infectious / POPULATION + noise
    rates = casadi.vertcat(births - new, new - RECOVERY * infectious, new)
    return casadi.Function("rates", [SX.sym("t"), x, others, births], [rates])


def _residuals() -> casadi.Function:
    unknowns = SX.sym("unknowns", 3)
    data = SX.sym("data", 2)
    before, after, noise = unknowns.elements()
    reported, share = data.elements()
    miss = reported - share * (after - before)
    residuals = casadi.vertcat(NOISE_WEIGHT**0.5 * noise, REPORT_WEIGHT**0.5 * miss)
    return casadi.Function("residuals", [unknowns, data], [residuals])


def _mean() -> casadi.Function:
    betas = SX.sym("betas", SEASONS)
    return casadi.Function("mean", [betas, SX.sym("nothing", 0)], [casadi.sum1(betas) / SEASONS])
