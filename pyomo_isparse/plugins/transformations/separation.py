"""The engine, as it serves a master problem that somebody else solves."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack, vstack

from pyomo_isparse.backends.select import choose
from pyomo_isparse.clock import Clock
from pyomo_isparse.errors import SolverError
from pyomo_isparse.plugins.config import Settings
from pyomo_isparse.problem import Cut, Floats, Problem, Program, Solution, Status

if TYPE_CHECKING:
    from pyomo_isparse.algorithm.cut_service import Engine
    from pyomo_isparse.reporting.monitor import Monitor

logger = logging.getLogger("pyomo_isparse")

#: No solver leaves a row violated by more than this, relative to the row's terms.
_LOOSEST_TOLERANCE = 1e-4
_ROUNDING = 1e-13
#: The unit of the step that carries a point onto its feasibility cuts, and the most such steps.
_NUDGE, _MOST_NUDGES = 1e-6, 10


class Root(NamedTuple):
    status: Status
    cuts: list[Cut]
    floors: Floats


def height(cut: Cut, point: Floats) -> float:
    return cut.constant + float(cut.coefficients @ point[cut.indices])


def _size(cut: Cut, point: Floats) -> float:
    return abs(cut.constant) + float(np.abs(cut.coefficients) @ (1 + np.abs(point[cut.indices])))


def _no_good(cut: Cut, point: Floats) -> Cut:
    """Of the binaries whose flip would lower a violated feasibility cut, one must flip."""
    flips = 1 - 2 * point[cut.indices]
    helps = cut.coefficients * flips < 0
    indices = cut.indices[helps]
    return Cut(cut.block, indices, -flips[helps], 1.0 - float(point[indices].sum()), True)


class Separator:
    """Finds cuts for `problem`. A copy or a pickle of it builds an engine of its own when used."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem = problem
        self._settings = settings
        self._engine: Engine | None = None
        self._seen: set[bytes] = set()

    def __reduce__(self) -> tuple[Any, ...]:
        return Separator, (self.problem, self._settings)

    def root(self, monitor: Monitor) -> Root:
        """Run the root under `monitor`. The engine stays, with all that it has learnt."""
        from pyomo_isparse.algorithm.cut_service import Engine

        self._engine = engine = Engine(self.problem, self._settings.options, monitor)
        return Root(engine.root(), engine.cuts(), engine.floors())

    def _ready(self) -> Engine:
        from pyomo_isparse.algorithm.cut_service import Engine
        from pyomo_isparse.reporting.monitor import Monitor

        if self._engine is None:
            quiet = replace(self._settings.options, tee=False, logfile=None, checkpoint=None)
            self._engine = Engine(self.problem, quiet, Monitor(quiet))
        return self._engine

    def cuts(
        self, point: Floats, estimates: Floats, held: Sequence[Cut], units: Floats
    ) -> list[Cut]:
        """The cuts that `point` and `estimates` violate, less those that the master has.

        A master's solver leaves the cuts `held` violated within its tolerance, which is relative
        to `units`. Sending them again would never end the loop.
        """
        key = np.concatenate([point, estimates]).astype(np.float32).tobytes()
        again = key in self._seen
        self._seen.add(key)
        lifted, excused, far = estimates.copy(), np.zeros(len(estimates)), False
        for cut in held:
            level, size = height(cut, point), _size(cut, point)
            floor, unit = (
                (0.0, 0.0) if cut.feasibility else (estimates[cut.block], units[cut.block])
            )
            close = level - floor <= _LOOSEST_TOLERANCE * (size + unit)
            if level > floor and (close or again):
                far |= not close
                if cut.feasibility:
                    excused[cut.block] = max(excused[cut.block], level / size)
                else:
                    lifted[cut.block] = max(lifted[cut.block], level)
        if far:
            logger.warning(
                "generate_cut() got the same values again, and they violate cuts that it has "
                "added. Check that the master was solved to optimality, that a persistent solver "
                "was given the new cuts, and that the solver's tolerances suit the model."
            )

        found = self._beyond_rounding(point, lifted)
        new = [
            cut
            for cut in found
            if not cut.feasibility
            or height(cut, point) > 2 * excused[cut.block] * _size(cut, point)
        ]
        if new or not found:
            return new
        # Some block is infeasible by a hair, so its estimate has not been checked yet.
        moved = self._onto_feasible(point, [*held, *found])
        if moved is None:
            return [] if far else self._ruled_out(point, found)
        for cut in held:
            if not cut.feasibility:
                lifted[cut.block] = max(lifted[cut.block], height(cut, moved))
        return self._beyond_rounding(moved, lifted)

    def _ruled_out(self, point: Floats, faint: Sequence[Cut]) -> list[Cut]:
        """Cuts that no tolerance hides, for an infeasible point that meets `faint` within one."""
        first = self.problem.first
        if (point != first.rounded(point)).any():
            return []
        firm = [_no_good(cut, point) for cut in faint if first.binary[cut.indices].all()]
        if not firm:
            raise SolverError(
                f"Block {self.problem.blocks[faint[0].block].name} is infeasible at the master's "
                "values, but its cut is within the tolerance of the master's solver. Tighten "
                "that tolerance, or the block's big-M constants."
            )
        return firm

    def _beyond_rounding(self, point: Floats, estimates: Floats) -> list[Cut]:
        """Where large terms cancel, a cut may seem to be above itself."""
        return [
            cut
            for cut in self._ready().separate(point, estimates)
            if cut.feasibility
            or height(cut, point) > estimates[cut.block] + _ROUNDING * _size(cut, point)
        ]

    def recourse(self, point: Floats) -> Solution | None:
        """The blocks' solutions at an integer point, or within a solver's tolerance of it."""
        solution = self._ready().recourse(point)
        if solution is None and (moved := self._onto_feasible(point, [])) is not None:
            solution = self._ready().recourse(moved)
        return solution

    def _onto_feasible(self, point: Floats, cuts: Sequence[Cut]) -> Floats | None:
        """A point very near `point` at which every block is feasible, or None."""
        walls = [cut for cut in cuts if cut.feasibility]
        unknown = np.full(len(self.problem.blocks), -np.inf)
        for _ in range(_MOST_NUDGES):
            moved = _nearest(self.problem.first, point, walls) if walls else point
            if moved is None:
                return None
            found = [cut for cut in self._ready().separate(moved, unknown) if cut.feasibility]
            if not found:
                return moved
            walls += found
        return None


def _nearest(first: Program, point: Floats, walls: Sequence[Cut]) -> Floats | None:
    """The nearest point within the feasibility cuts `walls` that misses no row by more.

    The step is in units of `_NUDGE`, so that the LP's own tolerance does not swallow it.
    """
    normals = np.zeros((len(walls), len(point)))
    room = np.empty(len(walls))
    for row, cut in enumerate(walls):
        norm = np.abs(cut.coefficients).max(initial=0.0) or 1.0
        normals[row, cut.indices], room[row] = cut.coefficients / norm, -height(cut, point) / norm
    matrix, activity = vstack([first.matrix, csr_array(normals)]), first.matrix @ point
    reach = _LOOSEST_TOLERANCE * (1 + np.abs(point)) * ~(first.integer & (point == point.round()))
    spans = np.concatenate([first.upper - point, point - first.lower])
    steps = Program(
        cost=np.ones(2 * len(point)),
        lower=np.zeros(2 * len(point)),
        upper=np.clip(spans, 0, np.tile(reach, 2)) / _NUDGE,
        integer=np.zeros(2 * len(point), bool),
        matrix=csr_array(hstack([matrix, -matrix], format="csr")),
        row_lower=np.append(np.minimum(first.row_lower - activity, 0), room - np.inf) / _NUDGE,
        row_upper=np.append(np.maximum(first.row_upper - activity, 0), room + 1e-12) / _NUDGE,
    )
    backend = choose("auto", "master").load(steps, Clock())
    if backend.solve_lp() is not Status.OPTIMAL:
        return None
    up, down = np.split(backend.values(), 2)
    return point + _NUDGE * (up - down)
