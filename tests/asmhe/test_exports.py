"""The one import."""

import ast
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import asmhe

ROOT = Path(__file__).parents[2]
CLASSES = "Client Controller Estimator Model Simulator"
FUNCTIONS = "diagnose fit load_model optimize read_experiments replay smooth"
RESULTS = "Covariance Description Estimate Fit Moves Plan Sample ServedEstimate ServedPlan"
ERRORS = "FitError ModelError PlanError Refusal SampleError ServiceError SettingsError"
RELEASED = {
    "estimator": "Estimate Estimator Fit FitError SampleError SettingsError fit",
    "plant_models": "BUILT_IN_MODELS Model ModelError Scenario Simulator load_model load_scenario",
    "service": "main read_experiments",
    "service.client": "Client Description Estimate Sample ServiceError",
}


def python(*arguments, folder=ROOT):
    environment = {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=240)


def test_the_exports():
    assert dir(asmhe) == sorted(f"{CLASSES} {FUNCTIONS} {RESULTS} {ERRORS} __version__".split())
    with pytest.raises(AttributeError, match="no attribute 'Estimater'"):
        _ = asmhe.Estimater


def test_a_type_checker_sees_what_a_program_gets():
    tree = ast.parse(Path(asmhe.__file__).read_text())
    declarations = next(node for node in tree.body if isinstance(node, ast.If)).body
    declared = {
        alias.name: getattr(import_module(line.module), alias.name)
        for line in declarations
        for alias in line.names
    }
    assert declared == {name: getattr(asmhe, name) for name in asmhe.__all__}


@pytest.mark.parametrize("module", RELEASED)
def test_the_released_imports_work(module):
    assert [name for name in RELEASED[module].split() if not hasattr(import_module(module), name)] == []


def test_the_client_loads_no_numerics():
    code = "import asmhe, sys; asmhe.Client; print({'numpy', 'numba', 'casadi'} & set(sys.modules))"
    assert python("-c", code).stdout == "set()\n"


def test_the_version():
    assert python("-m", "asmhe", "--version").stdout == f"asmhe {asmhe.__version__}\n"


@pytest.mark.parametrize(
    ("file", "culprit"), [("estimator.py", "estimator.py"), ("service/__init__.py", "service")]
)
def test_a_file_that_hides_a_package_is_named_and_not_run(tmp_path, file, culprit):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text("print('ran')")
    result = python("-c", "import asmhe", folder=tmp_path)
    assert f"ImportError: {tmp_path / culprit} hides the package" in result.stderr
    assert result.stdout == ""


def test_a_plain_folder_hides_nothing(tmp_path):
    (tmp_path / "service").mkdir()
    assert python("-c", "import asmhe; asmhe.Client", folder=tmp_path).returncode == 0
