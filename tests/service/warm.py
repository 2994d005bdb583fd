"""Importing this loads the libraries and the solver's kernels, which is most of a command's start.

It leaves out `service`, so that each command still has to import what it uses.
"""

import fastapi  # noqa: F401
import httpx  # noqa: F401
import pytest  # noqa: F401  (a child of multiprocessing imports its parent's main module)
import typer  # noqa: F401
import uvicorn  # noqa: F401

import optimal_control  # noqa: F401
from estimator import Estimator
from plant_models import load_model

Estimator(load_model("cstr")).close()
