"""A solve on MPI ranks, each of which holds the whole problem or only some of its blocks."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from pyomo_isparse.core.clock import Clock, Stopped
from pyomo_isparse.core.fingerprints import of_problem
from pyomo_isparse.core.problem import (
    AnyBlock,
    Floats,
    Problem,
    Solution,
    Status,
    inexact_blocks,
    program_blocks,
)
from pyomo_isparse.errors import ModelError
from pyomo_isparse.methods.attempts import Apart
from pyomo_isparse.methods.diagnosis import name_infeasible_part
from pyomo_isparse.methods.plan import has_crossed_limits
from pyomo_isparse.methods.solve import solve
from pyomo_isparse.options import Options
from pyomo_isparse.parallel.crew import Crew, StandIn
from pyomo_isparse.parallel.ranks import Ranks, joined
from pyomo_isparse.reductions.steps import presolve
from pyomo_isparse.reporting.display import counted
from pyomo_isparse.reporting.monitor import Monitor
from pyomo_isparse.storage.checkpoint import check_checkpoint, read_checkpoint

Blocks = Mapping[int, AnyBlock]


class Session(NamedTuple):
    """One rank's view of a solve. After either way to solve, all ranks have the same report."""

    ranks: Ranks
    options: Options
    monitor: Monitor

    def stop(self, stop: Stopped) -> None:
        """End a solve that never got its problem."""
        self.monitor.stop(stop.status)
        self.monitor.report = self.ranks.on_first(lambda: self.monitor.report)

    def step(self) -> Session:
        """For a silent solve that is part of this one."""
        options = replace(self.options, tee=False, logfile=None)
        return Session(self.ranks, options, Monitor.under(self.monitor.clock))

    def solve_whole(self, problem: Problem, start: Floats | None, **more: Any) -> Solution | None:
        """Solve a problem that every rank has read. `more` are further arguments of `solve`."""
        ranks = self.ranks
        if ranks.size == 1:
            return solve(problem, self.options, self.monitor, start, **more)
        digests = ranks.collect(lambda: of_problem(problem))
        ranks.on_first(lambda: _check_same(digests))
        return self._lead(
            {}, lambda _, options: solve(problem, options, self.monitor, start, **more)
        )

    def solve_apart(
        self, outline: Problem, own: Blocks, recourse: bool, start: Floats | None = None
    ) -> Solution | None:
        """Solve `outline` with the blocks of all ranks. Only if `recourse` are theirs returned."""

        def kept(solution: Solution | None) -> Solution | None:
            return solution if recourse or solution is None else Solution(solution.first, [])

        if self.ranks.size == 1:
            return kept(solve(_filled(outline, own), self.options, self.monitor, start))
        return self._lead(
            own, lambda *given: kept(_lead_apart(outline, self.monitor, start, *given))
        )

    def _lead(
        self, own: Blocks, work: Callable[[Crew, Options], Solution | None]
    ) -> Solution | None:
        ranks, options, monitor = self
        crew = Crew(ranks, own, options, monitor.clock)

        def led() -> tuple[Solution | None, Any]:
            threads = counted(options.threads or 1, "thread")
            monitor.say(f"Running on {ranks.size} ranks; rank 0 has {threads}.")
            solution = work(crew, replace(options, comm=crew))
            if crew.traffic.steps:
                monitor.say(str(crew.traffic))
            return solution, monitor.report

        solution, monitor.report = crew.lead(led)
        return solution


@contextmanager
def session(options: Options) -> Iterator[Session]:
    """Join the ranks of `options.comm`, if any. Only rank 0 logs, and touches the checkpoint."""
    with joined(options.comm) as ranks, ExitStack() as exits:
        options = replace(options, comm=None)
        if ranks.size > 1:
            cores = ranks.cores()
            options = replace(options, threads=options.threads or cores)
        if options.checkpoint:  # a scenario's creator may change the working folder
            options = replace(options, checkpoint=os.path.abspath(options.checkpoint))
        if ranks.rank:
            options = replace(options, tee=False, logfile=None, checkpoint=None)

        def begin() -> Monitor:
            if options.checkpoint is not None:
                check_checkpoint(options.checkpoint, options.logfile)
            return exits.enter_context(Monitor(options))

        yield Session(ranks, options, ranks.everywhere(begin))


def _check_same(digests: list[bytes]) -> None:
    for rank, digest in enumerate(digests):
        if digest != digests[0]:
            raise ModelError(
                f"The model on rank {rank} differs from that on rank 0. Build the same model on "
                "every rank: seed its random numbers, and sort any Python set that it runs through."
            )


def _filled(outline: Problem, blocks: Mapping[int, Any]) -> Problem:
    return replace(outline, blocks=[blocks[position] for position in sorted(blocks)])


def _lead_apart(
    outline: Problem, monitor: Monitor, start: Floats | None, crew: Crew, options: Options
) -> Solution | None:
    def joined_up(step: Callable[[Crew], Mapping[int, Any]]) -> Problem:
        shares = crew.call(step)
        return _filled(outline, {k: block for share in shares for k, block in share.items()})

    def fetch(reason: str) -> Problem:
        monitor.say(f"Gathering all blocks on rank 0: {reason}.")
        return joined_up(_blocks)

    problem = joined_up(_stand_ins)
    reasons = [reason for reason in crew.call(_why_gather, outline) if reason]
    if options.checkpoint and (saved := read_checkpoint(options.checkpoint)) and saved.reduced:
        reasons.append("the checkpoint's cuts are on split or merged blocks")
    if reasons or not problem.blocks:
        return solve(fetch(reasons[0]) if reasons else problem, options, monitor, start)
    monitor.say(f"{counted(len(problem.blocks), 'block')}, each kept on its rank.")
    solution = solve(problem, options, monitor, start, Apart(list(crew.blocks.values()), fetch))
    if monitor.report.status == Status.INFEASIBLE.value:
        # So far only the first stage has been examined.
        verdicts = {*crew.call(_blame, outline)} - {None, monitor.report.message}
        monitor.report.message = max(sorted(verdicts), key=len, default=monitor.report.message)
    return solution


def _blocks(crew: Crew) -> Blocks:
    return crew.blocks


def _stand_ins(crew: Crew) -> dict[int, StandIn]:
    return {position: StandIn(block.name) for position, block in crew.blocks.items()}


def _why_gather(crew: Crew, outline: Problem) -> str | None:
    """Why the plan of the solve needs to see this rank's blocks, if it does."""
    own = _filled(outline, crew.blocks)
    if crew.options.method == "extensive":
        return "the option method asks for the whole model"
    for index in inexact_blocks(own)[:1]:
        return f"cuts cannot describe block {own.blocks[index].name} exactly"
    if len(program_blocks(own.blocks)) < len(own.blocks):
        return "the objective has formulas"
    return "some bounds cross" if has_crossed_limits(own) else None


def _blame(crew: Crew, outline: Problem) -> Any:
    if not crew.blocks:
        return None
    return name_infeasible_part(presolve(_filled(outline, crew.blocks), Clock()), crew.clock)
