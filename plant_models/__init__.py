"""Describe a plant: models from files or Python, their simulation, and the built-in plants."""

from plant_models.errors import ModelError
from plant_models.loading import BUILT_IN_MODELS, load_model
from plant_models.model import Model
from plant_models.scenarios import Scenario, load_scenario
from plant_models.simulator import Simulator

__all__ = ["BUILT_IN_MODELS", "Model", "ModelError", "Scenario", "Simulator", "load_model", "load_scenario"]
