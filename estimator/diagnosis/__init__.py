"""Find what is wrong with a model before any data meets it."""

from estimator.diagnosis.checks import diagnose
from estimator.diagnosis.findings import Finding

__all__ = ["Finding", "diagnose"]
