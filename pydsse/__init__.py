"""State estimation for distribution feeders whose meters are not synchronised.

The names in `__all__` are the public API. Everything in the subpackages is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pydsse.errors import (
    ComputationError,
    DivergedError,
    InputError,
    NotObservableError,
    OctaveMissingError,
    PydsseError,
    PydsseWarning,
)
from pydsse.version import __version__

if TYPE_CHECKING:
    from pydsse.api.calibrate import Calibration, calibrate
    from pydsse.api.crosscheck import CrosscheckResult, crosscheck
    from pydsse.api.draft import draft_meters
    from pydsse.api.estimate import EstimateResult, estimate
    from pydsse.api.estimator import Estimator, Update
    from pydsse.api.fit import fit_loads
    from pydsse.api.fleet.run import FleetResult, run_fleet
    from pydsse.api.network import load_case, place_pmus, power_flow
    from pydsse.api.observe import Observation, observe
    from pydsse.api.place import place_meters
    from pydsse.api.simulate import DataSet, simulate
    from pydsse.api.study import StudyResult, run_study
    from pydsse.api.sweep import SweepResult, run_sweep
    from pydsse.api.validate import validate
    from pydsse.estimation.wls.variances import HeldReadings
    from pydsse.grid.case import Case
    from pydsse.methods import Method

# Imported on first use, so that `pydsse --help` need not wait for numba and pandas.
_LAZY = {
    "api.calibrate": ("Calibration", "calibrate"),
    "api.crosscheck": ("CrosscheckResult", "crosscheck"),
    "api.draft": ("draft_meters",),
    "api.estimate": ("EstimateResult", "estimate"),
    "api.estimator": ("Estimator", "Update"),
    "api.fit": ("fit_loads",),
    "api.fleet.run": ("FleetResult", "run_fleet"),
    "api.network": ("load_case", "place_pmus", "power_flow"),
    "api.observe": ("Observation", "observe"),
    "api.place": ("place_meters",),
    "api.simulate": ("DataSet", "simulate"),
    "api.study": ("StudyResult", "run_study"),
    "api.sweep": ("SweepResult", "run_sweep"),
    "api.validate": ("validate",),
    "methods": ("Method",),
    "estimation.wls.variances": ("HeldReadings",),
    "grid.case": ("Case",),
}

__all__ = [
    "Calibration",
    "Case",
    "ComputationError",
    "CrosscheckResult",
    "DataSet",
    "DivergedError",
    "EstimateResult",
    "Estimator",
    "FleetResult",
    "HeldReadings",
    "InputError",
    "Method",
    "NotObservableError",
    "Observation",
    "OctaveMissingError",
    "PydsseError",
    "PydsseWarning",
    "StudyResult",
    "SweepResult",
    "Update",
    "__version__",
    "calibrate",
    "crosscheck",
    "draft_meters",
    "estimate",
    "fit_loads",
    "load_case",
    "observe",
    "place_meters",
    "place_pmus",
    "power_flow",
    "run_fleet",
    "run_study",
    "run_sweep",
    "simulate",
    "validate",
]


def __getattr__(name: str) -> Any:
    for module, names in _LAZY.items():
        if name in names:
            return getattr(import_module(f"pydsse.{module}"), name)
    raise AttributeError(f"module 'pydsse' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
