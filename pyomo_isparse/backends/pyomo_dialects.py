"""What well-known solvers call their limits, and what their answers are worth."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyomo_isparse.core.tolerances import FILE_DIGITS, SOLVER_PRIMAL, ZERO


class Limits(NamedTuple):
    """The limits of one run. An LP has no gaps, and `seconds` is None without a time limit."""

    seconds: float | None
    rel_gap: float | None = None
    abs_gap: float | None = None


@dataclass(frozen=True)
class Dialect:
    """Names of a solver's own options. Signs of duals are measured, so they are not here."""

    seconds: str | None = None
    rel_gap: str | None = None
    abs_gap: str | None = None
    #: Set for every MIP: they turn off pruning that the reported bound does not account for.
    mip: Mapping[str, Any] = field(default_factory=dict)
    #: Set for every LP, unless the user has set them.
    lp: Mapping[str, Any] = field(default_factory=dict)
    #: Turns off a log that nobody has asked for, in `pyomo.contrib.solver`. Pyomo reads SCIP's log
    #: from a pipe while SCIP holds the GIL, so on Windows 4 kB of it would hang the solve.
    quiet: Mapping[str, Any] = field(default_factory=dict)
    #: The tolerance on reduced costs.
    dual_tolerance: str | None = None
    #: The relative error of values that come back through a text file.
    rounding: float = 0.0
    #: The share of the objective by which the solver prunes, whatever gap it is given.
    pruning: float = 0.0
    whole_seconds: bool = False
    #: Whether an LP's time limit counts all runs of a persistent model.
    cumulative: bool = False
    #: Whether a MIP that reaches its gap is called feasible, not optimal.
    feasible_at_gap: bool = False
    #: Whether to pass a starting point. SCIP's fails on a second run, and Xpress prints about it.
    starts: bool = True

    def options(self, limits: Limits) -> dict[str, Any]:
        """The solver's options for one run."""
        seconds = limits.seconds
        if seconds is not None and self.whole_seconds:
            seconds = math.ceil(seconds)
        named = zip((self.seconds, self.rel_gap, self.abs_gap), (seconds, *limits[1:]), strict=True)
        options = {name: value for name, value in named if name and value is not None}
        return options if limits.rel_gap is None else {**self.mip, **options}


_DIALECTS = {
    "gurobi": Dialect("TimeLimit", "MIPGap", "MIPGapAbs", dual_tolerance="OptimalityTol"),
    "cplex": Dialect(
        "timelimit",
        "mip_tolerances_mipgap",
        "mip_tolerances_absmipgap",
        dual_tolerance="simplex_tolerances_optimality",
    ),
    "xpress": Dialect(
        "timelimit",
        "miprelstop",
        "mipabsstop",
        mip={"miprelcutoff": 0.0, "mipaddcutoff": 0.0},
        lp={"crossover": 1},  # without it, a QP's solution falls short of feasibility
        dual_tolerance="optimalitytol",
        starts=False,
    ),
    "highs": Dialect(
        "time_limit",
        "mip_rel_gap",
        "mip_abs_gap",
        dual_tolerance="dual_feasibility_tolerance",
        cumulative=True,
    ),
    "scip": Dialect(
        "limits/time", "limits/gap", "limits/absgap", quiet={"display/verblevel": 0}, starts=False
    ),
    "cbc": Dialect(
        "sec",
        "ratioGap",
        "allowableGap",
        # The preprocessing of CBC 2.10 loses optima, and calls feasible programs infeasible.
        mip={"increment": ZERO, "timeMode": "elapsed", "preprocess": "off"},
        lp={"timeMode": "elapsed"},
        dual_tolerance="dualTolerance",
        rounding=FILE_DIGITS,
    ),
    # After its presolve, glpsol calls an infeasible LP "undefined", as it does a failed one.
    "glpk": Dialect(
        "tmlim",
        "mipgap",
        lp={"nopresol": ""},
        pruning=SOLVER_PRIMAL,
        whole_seconds=True,
        feasible_at_gap=True,
    ),
}


def dialect_of(solver: Any) -> Dialect:
    """The dialect of a Pyomo solver object, by the names of its classes; empty if unknown."""
    names = [kind.__name__.lower() for kind in type(solver).__mro__]
    for key, dialect in _DIALECTS.items():
        if any(name.startswith(key) for name in names):
            return dialect
    return Dialect()
