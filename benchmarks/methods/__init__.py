"""The methods that the runner compares. Each imports its solver itself, on its own clock."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.util import find_spec
from typing import Any

from benchmarks.isolation import Run, UnsupportedError
from benchmarks.methods import highs, lshaped, mindtpy, ours, scip
from pyomo_isparse.options import Options


@dataclass(frozen=True)
class Method:
    solve: Callable[[Any, Run], None]
    description: str
    #: Whether it is this package, and so takes the package's options.
    ours: bool = False
    #: If false, it builds scenarios itself and gets None for a model.
    needs_model: bool = True
    requires: tuple[str, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)

    def __call__(self, model: Any, run: Run) -> None:
        if missing := [module for module in self.requires if find_spec(module) is None]:
            raise UnsupportedError(f"{' and '.join(missing)} not installed")
        self.solve(model, run)


#: The method that the others are measured against.
BASELINE = "isparse"

METHODS = {
    BASELINE: Method(ours.solver, "this package with its defaults", ours=True),
    "cold": Method(ours.cold, "the same, with an empty kernel cache", ours=True),
    "benders": Method(
        ours.solver,
        "this package's plain Benders",
        ours=True,
        options={"cuts": [], "presolve": False},
    ),
    "strengthen": Method(ours.strengthen, "isparse.strengthen, then HiGHS", ours=True),
    "strengthen-scip": Method(
        partial(ours.strengthen, solver="scip"),
        "isparse.strengthen, then SCIP",
        ours=True,
        requires=("pyscipopt",),
    ),
    "scenarios": Method(
        ours.scenarios,
        "solve_scenarios; its time includes building the scenarios",
        ours=True,
        needs_model=False,
    ),
    **{
        f"no-{name}": Method(partial(ours.without, name), f"the defaults, less the {name}", True)
        for name in ours.TECHNIQUES
    },
    "highs": Method(highs.extensive, "HiGHS on the extensive form"),
    "highs-ipx": Method(partial(highs.extensive, lp_solver="ipx"), "the same, by interior points"),
    "highs-hipo": Method(
        partial(highs.extensive, lp_solver="hipo"),
        "the same, by its parallel interior-point method",
        requires=("highspy_extras",),
    ),
    "scip": Method(scip.extensive, "SCIP on the extensive form", requires=("pyscipopt",)),
    "scip-benders": Method(scip.benders, "SCIP's own Benders", requires=("pyscipopt",)),
    "mindtpy": Method(mindtpy.extensive, "MindtPy's outer approximation, for convex models"),
    "mpi-sppy": Method(
        lshaped.launch,
        "mpi-sppy's L-shaped method on HiGHS, with a rank for each core",
        needs_model=False,
        requires=("mpisppy", "mpi4py"),
    ),
}
PEERS = [name for name, method in METHODS.items() if not method.ours]
_OFF = "cuts=[] cuts=[isparse] table_memory=0 presolve=False stabilization=none threads=1"
#: Names that stand for several methods.
GROUPS = {
    "peers": PEERS,
    "ablations": [
        *(f"{BASELINE}:{setting}" for setting in _OFF.split()),
        *(f"no-{name}" for name in ours.TECHNIQUES),
    ],
}


def parse(label: str) -> Method:
    """The method of a label such as `highs` or `isparse:threads=1,cuts=[isparse,tilted]`."""
    name, _, settings = label.partition(":")
    if name not in METHODS:
        raise ValueError(f"Unknown method '{name}'. Use: {', '.join(METHODS)}.")
    method = METHODS[name]
    if not settings:
        return method
    if not method.ours:
        raise ValueError(f"The method '{name}' takes no options.")
    pairs = [setting.partition("=") for setting in re.split(r",(?![^\[]*\])", settings)]
    options = method.options | {key.strip(): _value(text.strip()) for key, _, text in pairs}
    Options().updated(options)
    return replace(method, options=options)


def _value(text: str) -> Any:
    if text.startswith("["):
        return [_value(item.strip()) for item in text.strip("[]").split(",") if item.strip()]
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text
