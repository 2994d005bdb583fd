"""A typed client of the service. It loads none of the numerical libraries."""

from service.client.client import Client
from service.client.errors import ServiceError
from service.client.results import Covariance, Description, Estimate, Plan
from service.sample import Sample

# For `import asmhe`, where the estimator's and the planner's own results have these names.
ServedEstimate = Estimate
ServedPlan = Plan

__all__ = [
    "Client",
    "Covariance",
    "Description",
    "Estimate",
    "Plan",
    "Sample",
    "ServedEstimate",
    "ServedPlan",
    "ServiceError",
]
