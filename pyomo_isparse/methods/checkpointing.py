"""Keeps a solve's checkpoint: which problem it is of, its bound and solution, and when to save."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence

import numpy as np

from pyomo_isparse.core.fingerprints import digest, of_constraints
from pyomo_isparse.core.problem import Floats, Problem, Solution, Status, Units
from pyomo_isparse.core.tolerances import REACH
from pyomo_isparse.cuts.registry import FAMILIES
from pyomo_isparse.methods.base import Context, Ending
from pyomo_isparse.methods.plan import Plan
from pyomo_isparse.reductions.absorbing import absorb
from pyomo_isparse.storage.checkpoint import Checkpoint, refusal, write_checkpoint

logger = logging.getLogger("pyomo_isparse")


def label(name: str, linking: np.ndarray) -> bytes:
    """The digest by which a block is recognised when its data has changed."""
    return digest(name.encode(errors="replace"), linking)


class Checkpointer:
    """Resumes from `saved`, and writes the file that the options name.

    Without a file, the checkpoint is that of the context's warm start. That one has no bound, and
    is passed over if it is of another model.

    A method calls `identify`, `begin`, `tick` between its steps, and `finish`. The file is in the
    user's units, and has the digests of the problem before scaling. So it does not depend on which
    units presolve chooses, except with level binaries or digits.
    """

    def __init__(self, plan: Plan, context: Context, saved: Checkpoint | None) -> None:
        self._plan, self._context = plan, context
        self.path = context.options.checkpoint or ""
        self.saved = saved if self.path or context.warm is None else context.warm.checkpoint
        self.units: Units = plan.linked.problem.units
        #: The present problem's digests, with what is known of it. Set by `identify`.
        self.known: Checkpoint
        #: Adds the method's cuts and solution. Without it nothing is written, so that a hasty stop
        #: costs no saved work.
        self._fill: Callable[[Checkpoint], Checkpoint] | None = None
        #: Gives the other side's solution in a race, if that is the best one known.
        self.rival_solution: Callable[[], Solution | None] = lambda: None
        self._written: Checkpoint | None = None
        self._due, self._warned = math.inf, False

    def identify(self, fingerprints: Sequence[bytes], labels: Sequence[bytes] = ()) -> None:
        """Take the blocks' digests, and refuse a file of another model.

        `labels` are those of the method's blocks. If reductions made those, the model's are stored.
        """
        plan, saved = self._plan, self.saved
        problem: Problem = absorb(plan.shaped.problem, plan.in_master).problem
        stage = of_constraints(problem.first)
        if plan.has_new_links:  # those were made after scaling, so they rest on the units
            stage = digest(stage, of_constraints(plan.linked.problem.first), *self.units)
        own = list(labels)
        if plan.changes_blocks or not own:
            own = [label(block.name, block.linking) for block in plan.shaped.given.blocks] or own
        self.known = known = Checkpoint(
            bound=-math.inf,
            whole=digest(stage, problem.first.cost, problem.offset, *fingerprints),
            stage=stage,
            labels=np.resize(np.frombuffer(b"".join(own), "V32"), len(fingerprints)),
            fingerprints=np.frombuffer(b"".join(fingerprints), "V32"),
            floors=np.full(len(fingerprints), -np.inf),
            reduced=plan.changes_blocks,
        )
        if saved is None:
            return
        if {*saved.fingerprints.tolist(), *saved.labels.tolist()}.isdisjoint([*fingerprints, *own]):
            if self.path:
                raise refusal(self.path, "the checkpoint is of another model: they share no block")
            self.saved = None
            return
        # The first release could lose a tiny reduced cost on a huge variable. So a bound is proven
        # again there, which the saved cuts make quick.
        if saved.whole == known.whole and (self.units.columns <= REACH).all():
            known = known._replace(bound=saved.bound)
        if len(saved.incumbent) == len(self.units.columns):
            known = known._replace(incumbent=saved.incumbent)
        self.known = known

    def begin(self, fill: Callable[[Checkpoint], Checkpoint]) -> Floats:
        """Save from now on. Returns the first stage of the saved solution, which may be empty."""
        self._fill = fill
        self._schedule()
        return self.known.incumbent

    def use_bound(self) -> None:
        """Prove the saved bound if it ends the solve. Any other would hide which node is best."""
        if self._bound >= self._context.progress.cutoff:
            self._context.progress.prove(self._bound)

    def tick(self) -> None:
        self.use_bound()
        if self._context.monitor.clock.elapsed() >= self._due:
            self._save()

    def finish(self) -> None:
        """Prove the saved bound, and save."""
        if self._fill is not None:
            self._context.progress.prove(self._bound)
            self._save()

    def add_result(self, ending: Ending) -> None:
        """Save what a race has added: a better solution, and a bound that closes the gap."""
        if self._written is None or ending.status is Status.FAILED:
            return
        better = self._with_rival_solution(self._written)
        bound = self._context.progress.bound * self.units.objective
        if ending.status is Status.OPTIMAL and bound > better.bound:
            better = better._replace(bound=bound)
        if better is not self._written:
            self._write(better)

    def _with_rival_solution(self, checkpoint: Checkpoint) -> Checkpoint:
        if (found := self.rival_solution()) is None:
            return checkpoint
        return checkpoint._replace(incumbent=self._plan.linked.carry(found))

    @property
    def _bound(self) -> float:
        return self.known.bound / self.units.objective

    def _save(self) -> None:
        progress = self._context.progress
        assert self._fill is not None
        now = self._with_rival_solution(self._fill(self.known))
        if progress.contradicted:  # some cut is wrong, so none is passed on
            now = self.known._replace(bound=-math.inf, incumbent=now.incumbent)
        else:
            bound = max(now.bound, progress.bound * self.units.objective)
            now = now._replace(bound=bound if bound < math.inf else -math.inf)
        self._write(now)
        self._schedule()

    def _schedule(self) -> None:
        if self.path:
            now = self._context.monitor.clock.elapsed()
            self._due = now + self._context.options.checkpoint_interval

    def _write(self, checkpoint: Checkpoint) -> None:
        monitor, self._written = self._context.monitor, checkpoint
        warm, cuts = self._context.warm, self._context.options.cuts
        # A user's own family may rest on data that the digests do not see.
        if warm is not None and (cuts == "auto" or all(map(FAMILIES.is_built_in, cuts))):
            warm.checkpoint = checkpoint._replace(bound=-math.inf)
        if not self.path:
            return
        with monitor.phase("checkpoint"):
            try:
                write_checkpoint(self.path, checkpoint)
            except OSError as error:  # a full disk must not cost the solve
                line = f"Could not write the checkpoint {self.path}: {error.strerror}."
                monitor.say(line)
                if not self._warned:
                    logger.warning(line)
                self._warned = True
