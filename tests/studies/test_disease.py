"""The public case counts, where a copy stands beside the checkout."""

from pathlib import Path

import pytest
from pytest import approx

from benchmarks.studies.disease import by_ipopt
from examples.disease.run import fit_periods, read_periods

CASES = Path(__file__).parents[3] / "shared" / "data" / "disease" / "cases.csv"
pytestmark = pytest.mark.skipif(not CASES.is_file(), reason="the case counts are not in ../shared/data")


def test_ipopt_has_the_thesis_objective():
    assert by_ipopt(read_periods(CASES)).value == approx(147164.73, abs=0.01)


def test_the_fit_agrees_with_it_on_three_years():
    periods = read_periods(CASES)[:78]
    assert fit_periods(periods).sum_of_squares == approx(by_ipopt(periods).value, rel=1e-5)
