"""Runs the method that a plan names, and the safer ones that follow if it fails."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.problem import AnyBlock, Floats, Problem, Status
from pyomo_isparse.methods.base import Context, Decomposition, Ending
from pyomo_isparse.methods.checkpointing import Checkpointer
from pyomo_isparse.methods.diagnosis import status_after_failure
from pyomo_isparse.methods.plan import Plan, fits_one_solver, has_crossed_limits
from pyomo_isparse.methods.whole.extensive_form import Whole
from pyomo_isparse.methods.whole.race import Race
from pyomo_isparse.reductions.absorbing import absorb
from pyomo_isparse.reductions.advice import remedy
from pyomo_isparse.reductions.base import Chain
from pyomo_isparse.reductions.steps import presolve_blocks
from pyomo_isparse.storage.checkpoint import Checkpoint


class Apart(NamedTuple):
    """For a problem whose blocks are stand-ins for those that the ranks keep."""

    #: This rank's blocks, from which the units are chosen.
    sample: Sequence[AnyBlock]
    #: Given a reason, it gathers the problem with all its real blocks.
    fetch: Callable[[str], Problem]

    def gathered(self, plan: Plan, reason: str, context: Context) -> Plan:
        """Return `plan` with the real blocks in place of their stand-ins, in the same units."""
        problem, scaled = self.fetch(reason), plan.scaled
        blocks = presolve_blocks(problem.blocks, scaled.first, scaled.units, context.monitor.clock)
        return Plan(Chain(problem), Chain(replace(scaled, blocks=blocks)), [])


def run_method(
    plan: Plan, context: Context, start: Floats | None, saved: Checkpoint | None
) -> Ending:
    """Solve the plan's scaled problem. A decomposition resumes from what was `saved`."""
    if has_crossed_limits(plan.scaled):
        return Ending(Status.INFEASIBLE)
    if plan.why_whole is not None:
        return Whole(plan.scaled, context, plan.why_whole).run(start)
    is_kept = context.options.checkpoint or context.warm is not None
    checkpointer = Checkpointer(plan, context, saved) if is_kept else None
    method = _decomposition(plan, context, checkpointer)
    if not plan.racing:
        return method.run(start)
    race = Race(method, plan.scaled, context)
    if checkpointer is None:
        return race.run(start)
    checkpointer.rival_solution = race.their_solution
    checkpointer.add_result(ending := race.run(start))
    return ending


def fall_back(problem: Problem, context: Context, start: Floats | None, last: Ending) -> Ending:
    """Solve a scaled problem whose decomposition has failed. Its solution and bound are kept."""
    from pyomo_isparse.methods.benders.decomposed import Benders

    if fits_one_solver(problem):
        return Whole(problem, context, last.reason).run(start, last.solution)
    if linear := [index for index, block in enumerate(problem.blocks) if block.is_linear]:
        context.monitor.say(f"{len(linear)} of the blocks stay in the master.")
        ending = Benders(Chain(problem).then(absorb(problem, linear)), context).run(None)
        last = ending._replace(solution=ending.solution or last.solution)
    if last.status is not Status.FAILED:
        return last
    try:
        status = status_after_failure(problem, last.solution is not None, context.monitor.clock)
    except Stopped as stop:
        status = stop.status
    if status is Status.FAILED:
        return last._replace(reason=f"Decomposition failed: {last.reason}. {remedy(problem)}")
    return last._replace(status=status)


def _decomposition(
    plan: Plan, context: Context, checkpointer: Checkpointer | None
) -> Decomposition:
    """These are imported late, since a model that is solved whole needs none of their kernels."""
    if plan.listings is not None:
        from pyomo_isparse.methods.boxes.method import BoxSearch

        return BoxSearch(plan.scaled, plan.listings, context, checkpointer)
    from pyomo_isparse.methods.benders.decomposed import Benders

    return Benders(plan.linked, context, checkpointer)
