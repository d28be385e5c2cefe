"""Finds cuts for a master problem that somebody else solves, within that solver's tolerances."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack, vstack

from pyomo_isparse.backends.highs import release_threads
from pyomo_isparse.backends.select import choose
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.nodes import Box
from pyomo_isparse.core.problem import Cut, Floats, Problem, Program, Solution, Status
from pyomo_isparse.core.tolerances import (
    CANCELLATION,
    FEASIBILITY,
    LOOSEST,
    PRECISION,
    ROUNDING,
    TAME,
)
from pyomo_isparse.errors import SolverError
from pyomo_isparse.methods.benders.cut_service import Engine
from pyomo_isparse.methods.verification import violated_part
from pyomo_isparse.plugins.config import Settings
from pyomo_isparse.reductions.advice import has_big_m
from pyomo_isparse.reductions.steps import presolve
from pyomo_isparse.reporting.monitor import Monitor

logger = logging.getLogger("pyomo_isparse")

#: The most times that a point is projected onto the feasibility cuts.
_MOST_PROJECTIONS = 10


class RootCuts(NamedTuple):
    """What the root of `finder` has found, in the user's units."""

    finder: CutFinder
    status: Status = Status.ROOT_ONLY
    cuts: Sequence[Cut] = ()
    #: A lower bound on each block's cost, and its size, which an unpaid penalty leaves alone.
    floors: Floats = np.zeros(0)
    sizes: Floats = np.zeros(0)

    def gentle_cuts(self) -> Iterator[Cut]:
        """The cuts, less those so steep that they would sooner mislead a solver than help it."""
        for cut in self.cuts:
            slopes = np.abs(cut.coefficients) * self.finder.scaled.units.columns[cut.indices]
            if slopes.max(initial=0.0) <= TAME * (1 if cut.feasibility else self.sizes[cut.block]):
                yield cut


def height(cut: Cut, point: Floats) -> float:
    """The value of the cut's right-hand side at `point`."""
    return cut.constant + float(cut.coefficients @ point[cut.indices])


def _size(cut: Cut, point: Floats) -> float:
    return abs(cut.constant) + float(np.abs(cut.coefficients) @ (1 + np.abs(point[cut.indices])))


def _no_good(cut: Cut, point: Floats) -> Cut:
    """The cut that one of the binaries must flip whose flip would lower a violated `cut`."""
    flips = 1 - 2 * point[cut.indices]
    helps = cut.coefficients * flips < 0
    indices = cut.indices[helps]
    return Cut(cut.block, indices, -flips[helps], 1.0 - float(point[indices].sum()), True)


def _rounded(cut: Cut) -> Cut | None:
    """A feasibility cut on integers in whole numbers, if it has multiples of one coefficient."""
    step = np.abs(cut.coefficients[cut.coefficients != 0]).min(initial=np.inf)
    whole = cut._replace(
        coefficients=cut.coefficients / step, constant=np.ceil(cut.constant / step)
    )
    return None if (whole.coefficients % 1).any() else whole


def _converted(cuts: Sequence[Cut], columns: Floats, objective: float) -> list[Cut]:
    """The cuts for values and costs that have been multiplied by these."""

    def converted(cut: Cut) -> Cut:
        unit = 1.0 if cut.feasibility else objective
        coefficients = cut.coefficients * unit / columns[cut.indices]
        return cut._replace(coefficients=coefficients, constant=cut.constant * unit)

    return list(map(converted, cuts))


class CutFinder:
    """Finds cuts for `problem`. A copy or a pickle of it builds an engine of its own when used.

    What it takes and gives is in the user's units. Inside, all is in those of presolve.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem = problem
        self._settings = settings
        self._seen: set[bytes] = set()

    def __reduce__(self) -> tuple[Any, ...]:
        return CutFinder, (self.problem, self._settings)

    @cached_property
    def scaled(self) -> Problem:
        return presolve(self.problem, Clock())

    @cached_property
    def _engine(self) -> Engine:
        quiet = replace(self._settings.options, tee=False, logfile=None, checkpoint=None)
        return Engine(self.scaled, quiet, Monitor(quiet))

    def solve_root(self, monitor: Monitor, sparing: bool = False) -> RootCuts:
        """Run the root under `monitor`. The engine stays, with all that it has learnt.

        If `sparing`, only the cuts that earn their rows in the whole model come back.
        """
        self._engine = engine = Engine(self.scaled, self._settings.options, monitor)
        status, (columns, unit) = engine.root(), self.scaled.units
        cuts = _converted(
            engine.cuts(sparing) if not sparing or engine.gains() else [], columns, unit
        )
        return RootCuts(self, status, cuts, engine.floors() * unit, engine.sizes() * unit)

    def narrow(self, start: Floats) -> tuple[Solution | None, Box | None]:
        """After `solve_root`: see `Engine.narrow`. The solution is checked on the unscaled rows."""
        solution, box = self._engine.narrow(start)
        if solution is None or violated_part(self.problem, self.scaled, solution):
            return None, None
        return solution, box

    def violated(
        self, point: Floats, estimates: Floats, held: Sequence[Cut], units: Floats
    ) -> list[Cut]:
        """The cuts that `point` and `estimates` violate, less those that the master has.

        A master's solver leaves the cuts `held` violated within its tolerance, which is relative
        to `units`. Sending them again would never end the loop.
        """
        columns, unit = self.scaled.units
        held = _converted(held, 1 / columns, 1 / unit)
        found = self._violated(point / columns, estimates / unit, held, units / unit)
        return _converted(found, columns, unit)

    def _violated(
        self, point: Floats, estimates: Floats, held: Sequence[Cut], units: Floats
    ) -> list[Cut]:
        """`violated` in scaled units. A miss that the master's tolerance explains is excused."""
        key = np.concatenate([point, estimates]).astype(np.float32).tobytes()
        again = key in self._seen
        self._seen.add(key)
        lifted, excused, far = estimates.copy(), np.zeros(len(estimates)), False
        for cut in held:
            level, size = height(cut, point), _size(cut, point)
            floor, unit = (
                (0.0, 0.0) if cut.feasibility else (estimates[cut.block], units[cut.block])
            )
            # A binary's term is exact, so a miss that only its big-M explains needs another cut.
            exact = self.scaled.first.binary[cut.indices] & (point[cut.indices] % 1 == 0)
            loose = np.abs(cut.coefficients[~exact]) @ (1 + np.abs(point[cut.indices][~exact]))
            slack = size if cut.feasibility else abs(level) + loose + unit
            close = level - floor <= LOOSEST * slack + CANCELLATION * size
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

        found = self._clearly_violated(point, lifted)
        new = [
            cut
            for cut in found
            if not cut.feasibility
            or height(cut, point) > 2 * excused[cut.block] * _size(cut, point)
        ]
        if new or not (found or self._is_barely_infeasible(point)):
            return new
        # Some block is infeasible by a hair, so its estimate has not been checked yet.
        moved = self._onto_feasible(point, [*held, *found]) if found else self._just_inside(point)
        if moved is None:
            return [] if far or not found else self._ruled_out(point, found)
        for cut in held:
            if not cut.feasibility:
                lifted[cut.block] = max(lifted[cut.block], height(cut, moved))
        return self._clearly_violated(moved, lifted)

    def _is_barely_infeasible(self, point: Floats) -> bool:
        """Whether a block is infeasible at an integer point that violates no cut."""
        integral = (point == self.scaled.first.rounded(point)).all()
        return bool(integral) and self._engine.recourse(point) is None

    def _ruled_out(self, point: Floats, hidden: Sequence[Cut]) -> list[Cut]:
        """Cuts that no tolerance hides, for a point that the `hidden` cuts remove by a hair.

        There are none if the blocks can be solved there, as a solve of the model would find too.
        """
        first = self.scaled.first
        if (point != first.rounded(point)).any() or self._engine.recourse(point) is not None:
            return []
        firm = [_no_good(cut, point) for cut in hidden if first.binary[cut.indices].all()]
        firm = firm or [r for c in hidden if first.integer[c.indices].all() and (r := _rounded(c))]
        if not firm:
            also = ", or lower the model's big-Ms" if has_big_m(self.scaled) else ""
            raise SolverError(
                f"Block {self.problem.blocks[hidden[0].block].name} is infeasible at the master's "
                "values, but its cut is within the tolerance of the master's solver. Tighten "
                f"that tolerance{also}."
            )
        return firm

    def _clearly_violated(self, point: Floats, estimates: Floats) -> list[Cut]:
        """The engine's cuts, less those that seem violated only because large terms cancel."""
        return [
            cut
            for cut in self._engine.separate(point, estimates)
            if cut.feasibility
            or height(cut, point)
            > estimates[cut.block] + ROUNDING * len(cut.indices) * _size(cut, point)
        ]

    def recourse(self, point: Floats) -> Solution | None:
        """The blocks' solutions at an integer point, or within a solver's tolerance of it."""
        columns = self.scaled.units.columns
        point = point / columns
        solution = self._engine.recourse(point)
        if solution is None and (moved := self._onto_feasible(point, [])) is not None:
            solution = self._engine.recourse(moved)
        if solution is None and (moved := self._just_inside(point)) is not None:
            solution = self._engine.recourse(moved)
        return None if solution is None else solution._replace(first=solution.first * columns)

    def _just_inside(self, point: Floats) -> Floats | None:
        """A point just within the feasibility cuts whose big-Ms make a miss too small to report."""
        first, limits = self.scaled.first, []
        for cut in self._engine.cuts():
            free = ~first.integer[cut.indices]
            if cut.feasibility and free.any():
                slope = cut.coefficients[free]
                margin = 0.1 * FEASIBILITY * np.abs(slope).max()
                constant = height(cut, point) - slope @ point[cut.indices[free]] + margin
                limits.append(Cut(cut.block, cut.indices[free], slope, constant, True))
        return _nearest(first, point, limits) if limits else None

    def _onto_feasible(self, point: Floats, cuts: Sequence[Cut]) -> Floats | None:
        """A point very near `point` at which every block is feasible, or None."""
        limits = [cut for cut in cuts if cut.feasibility]
        unknown = np.full(len(self.problem.blocks), -np.inf)
        for _ in range(_MOST_PROJECTIONS):
            moved = _nearest(self.scaled.first, point, limits) if limits else point
            if moved is None:
                return None
            found = [cut for cut in self._engine.separate(moved, unknown) if cut.feasibility]
            if not found:
                return moved
            limits += found
        return None


def _nearest(first: Program, point: Floats, limits: Sequence[Cut]) -> Floats | None:
    """The nearest point within the feasibility cuts `limits` that misses no row by more.

    The step is in units of `FEASIBILITY`, so that the LP's own tolerance does not swallow it.
    """
    normals = np.zeros((len(limits), len(point)))
    room = np.empty(len(limits))
    for row, cut in enumerate(limits):
        norm = np.abs(cut.coefficients).max(initial=0.0) or 1.0
        normals[row, cut.indices], room[row] = cut.coefficients / norm, -height(cut, point) / norm
    matrix, activity = vstack([first.matrix, csr_array(normals)]), first.matrix @ point
    reach = LOOSEST * (1 + np.abs(point)) * ~(first.integer & (point == point.round()))
    spans = np.concatenate([first.upper - point, point - first.lower])
    steps = Program(
        cost=np.ones(2 * len(point)),
        lower=np.zeros(2 * len(point)),
        upper=np.clip(spans, 0, np.tile(reach, 2)) / FEASIBILITY,
        integer=np.zeros(2 * len(point), bool),
        matrix=csr_array(hstack([matrix, -matrix], format="csr")),
        row_lower=np.append(np.minimum(first.row_lower - activity, 0), room - np.inf) / FEASIBILITY,
        row_upper=np.append(np.maximum(first.row_upper - activity, 0), room + PRECISION)
        / FEASIBILITY,
    )
    backend = choose("auto", "master").load(steps, Clock())
    status = backend.solve_lp()
    release_threads()  # or the user's own HiGHS would refuse any other number of them
    if status is not Status.OPTIMAL:
        return None
    up, down = np.split(backend.values(), 2)
    return point + FEASIBILITY * (up - down)
