"""The names that the package takes from `pyomo.contrib.solver`, whatever Pyomo's version.

Pyomo 6.9.2 moved that package's modules into `common`, and gave its errors classes of their own.
Pyomo 6.10.1 renamed the solution loader, and its method `get_primals`.
"""

from __future__ import annotations

import importlib
from typing import Any

from pyomo.version import version_info

_HOME = "pyomo.contrib.solver" + (".common" if version_info[:3] >= (6, 9, 2) else "")
_base, _config, _factory, _results, _util = (
    importlib.import_module(f"{_HOME}.{name}")
    for name in ("base", "config", "factory", "results", "util")
)
_loader = importlib.import_module(
    f"{_HOME}.solution_loader" if _HOME.endswith("common") else f"{_HOME}.solution"
)

SolverBase: Any = _base.SolverBase
LegacySolverWrapper: Any = _base.LegacySolverWrapper
Availability: Any = getattr(_base, "Availability", None) or SolverBase.Availability
SolverFactory: Any = _factory.SolverFactory
TextIO_or_Logger: Any = _config.TextIO_or_Logger

Results: Any = _results.Results
#: The entry of `Results` that holds the solver's configuration.
SOLVER_CONFIG = "solver_config" if "solver_config" in Results() else "solver_configuration"
SolutionStatus: Any = _results.SolutionStatus
TerminationCondition: Any = _results.TerminationCondition
legacy_solver_status_map: Any = _results.legacy_solver_status_map
legacy_termination_condition_map: Any = _results.legacy_termination_condition_map
SolutionLoader: Any = getattr(_loader, "SolutionLoader", None) or _loader.SolutionLoaderBase

NoDualsError: Any = getattr(_util, "NoDualsError", RuntimeError)
NoOptimalSolutionError: Any = getattr(_util, "NoOptimalSolutionError", RuntimeError)
NoReducedCostsError: Any = getattr(_util, "NoReducedCostsError", RuntimeError)
NoSolutionError: Any = getattr(_util, "NoSolutionError", RuntimeError)


def primal_values(loader: Any) -> Any:
    """The variables' values in a solution loader, as a ComponentMap."""
    return loader.get_vars() if hasattr(loader, "get_vars") else loader.get_primals()


def error(kind: Any, message: str) -> Exception:
    """One of the errors above, with `message`. In some versions their classes take none."""
    made = kind()
    made.args = (message,)
    return made
