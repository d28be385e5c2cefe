"""Benders decomposition with I-sparse cuts for block-structured Pyomo models.

Importing the package registers the solver "isparse" and the transformations "isparse.strengthen"
and "isparse.benders" with Pyomo.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from pyomo_isparse.core.problem import Minorant
from pyomo_isparse.errors import (
    FormatError,
    IsparseError,
    MissingExtraError,
    ModelError,
    OptionError,
    SolverError,
)
from pyomo_isparse.plugins.solver import interfaces as _solver
from pyomo_isparse.plugins.transformations import registered as _transformations  # noqa: F401
from pyomo_isparse.plugins.transformations.generator import CutGenerator
from pyomo_isparse.reporting.report import Report

if TYPE_CHECKING:
    from pyomo_isparse.cuts.registry import register_cut_family, register_support_rule
    from pyomo_isparse.multistage.solving import load_policy, solve_stages
    from pyomo_isparse.plugins.inspection import inspect
    from pyomo_isparse.plugins.linopy_solve import solve_linopy
    from pyomo_isparse.plugins.scipy_milp import milp
    from pyomo_isparse.plugins.transformations.tilting import tilt
    from pyomo_isparse.sources.smps import read_smps
    from pyomo_isparse.studies.evaluation import evaluate_scenarios
    from pyomo_isparse.studies.sampling import solve_sampled
    from pyomo_isparse.studies.scenarios import solve_scenarios
    from pyomo_isparse.studies.value import study_scenarios

__version__ = ".".join(map(str, _solver.VERSION))

__all__ = [
    "CutGenerator",
    "FormatError",
    "IsparseError",
    "Minorant",
    "MissingExtraError",
    "ModelError",
    "OptionError",
    "Report",
    "SolverError",
    "evaluate_scenarios",
    "inspect",
    "load_policy",
    "milp",
    "read_smps",
    "register_cut_family",
    "register_support_rule",
    "solve_linopy",
    "solve_sampled",
    "solve_scenarios",
    "solve_stages",
    "study_scenarios",
    "tilt",
]

#: Where each name lives that is imported on first use.
_HOMES = {
    "evaluate_scenarios": "studies.evaluation",
    "load_policy": "multistage.solving",
    "solve_sampled": "studies.sampling",
    "solve_stages": "multistage.solving",
    "study_scenarios": "studies.value",
    "inspect": "plugins.inspection",
    "milp": "plugins.scipy_milp",
    "solve_linopy": "plugins.linopy_solve",
    "read_smps": "sources.smps",
    "register_cut_family": "cuts.registry",
    "register_support_rule": "cuts.registry",
    "solve_scenarios": "studies.scenarios",
    "tilt": "plugins.transformations.tilting",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
