"""Moving-horizon estimation: samples in, estimates with error bars out."""

from estimator.errors import SampleError, SettingsError
from estimator.estimate import Estimate
from estimator.estimator import Estimator

__all__ = ["Estimate", "Estimator", "SampleError", "SettingsError"]
