"""Saving a decomposition to a checkpoint, and resuming from one."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator

import numpy as np

from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.core.fingerprints import digest, of_block, of_constraints
from pyomo_isparse.core.problem import Block, Cut, Floats, Ints, Minorant, Problem, Units, origin_of
from pyomo_isparse.core.tolerances import FEASIBILITY, REACH
from pyomo_isparse.methods.benders.state import State
from pyomo_isparse.reporting.display import counted
from pyomo_isparse.storage.checkpoint import Checkpoint, read_checkpoint, refusal, write_checkpoint

logger = logging.getLogger("pyomo_isparse")

#: Blocks that the log names when their cuts are dropped.
_NAMED = 3


class Keeper:
    """Keeps the checkpoint of `state`, if the options name one.

    Any cut may rest on the first stage's rows and bounds, as `Minorant` allows, and on its block's
    data. None rests on first-stage costs or on another block.

    The file is in the units of `original`, the problem before presolve, and has its digests. So it
    does not depend on which units presolve chooses.
    """

    def __init__(self, state: State, original: Problem, units: Units) -> None:
        self._original = original
        self._units = units
        self._state = state
        self._path = state.options.checkpoint or ""
        #: What `resume` found. Nothing is written before, so a hasty stop costs no saved work.
        self._known: Checkpoint | None = None
        self._due = math.inf
        self._warned = False

    def resume(self) -> None:
        """Take from the file what still holds, and save between passes from now on."""
        state = self._state
        if not self._path:
            return
        with state.monitor.phase("checkpoint"):
            saved, known = read_checkpoint(self._path), self._blank()
            if saved is not None:
                saved = self._converted(saved, inward=True)
                self._restore(saved, known)
                if saved.whole == known.whole and self._is_plain():
                    known = known._replace(bound=saved.bound)
                if len(saved.incumbent) == len(state.first.cost):
                    known = known._replace(incumbent=saved.incumbent)
            self._known = known
            self._due = state.monitor.clock.elapsed() + state.options.checkpoint_interval
            state.after_pass.append(self._after_pass)
            if len(known.incumbent):
                self._evaluate(known.incumbent)
            self._use_bound()

    def finish(self) -> None:
        """Prove the saved bound, which a search would only have been misled by, and save."""
        if self._known is not None:
            self._state.progress.prove(self._known.bound)
            self._save(self._known)

    def _is_plain(self) -> bool:
        """Whether the first stage's units are such that every release has proven its bounds.

        The first release could lose a tiny reduced cost on a huge variable. So a bound is proven
        again there, which the saved cuts make quick.
        """
        return bool((self._units.columns <= REACH).all())

    def _blank(self) -> Checkpoint:
        """The digests of the present problem, and nothing learnt."""
        state = self._state
        prints = state.team.map(_fingerprint)
        labels = [
            digest(profile.name.encode(errors="replace"), profile.linking)
            for profile in state.profiles
        ]
        stage = of_constraints(self._original.first)
        whole = digest(stage, self._original.first.cost, self._original.offset, *prints)
        return Checkpoint(
            bound=-math.inf,
            whole=whole,
            stage=stage,
            labels=np.frombuffer(b"".join(labels), "V32"),
            fingerprints=np.frombuffer(b"".join(prints), "V32"),
            floors=np.full(len(prints), -np.inf),
        )

    def _converted(self, saved: Checkpoint, inward: bool) -> Checkpoint:
        """From the user's units to ours, or back. What does not fit is refused or dropped later."""
        columns, objective = self._units
        if not inward:
            columns, objective = 1 / columns, 1 / objective
        heights = np.where(saved.owners < len(saved.floors), objective, 1.0)
        widths = np.append(columns, 1.0)[saved.indices.clip(0, len(columns))]
        fits = len(saved.incumbent) == len(columns)
        return saved._replace(
            bound=saved.bound / objective,
            floors=saved.floors / objective,
            constants=saved.constants / heights,
            coefficients=saved.coefficients * widths / np.repeat(heights, np.diff(saved.starts)),
            incumbent=saved.incumbent / columns if fits else saved.incumbent,
        )

    def _restore(self, saved: Checkpoint, now: Checkpoint) -> None:
        state, say = self._state, self._state.monitor.say
        sources = _matches(saved, now)
        if not sources and not set(saved.labels.tolist()) & set(now.labels.tolist()):
            raise refusal(self._path, "the checkpoint is of another model: they share no block")
        if saved.stage != now.stage:
            say(f"Dropped all cuts of {self._path}: the first stage's rows or bounds have changed.")
            return
        packed = _Packed(saved)
        cuts = list(self._cuts(packed, sources))
        floors = now.floors.copy()
        floors[list(sources)] = saved.floors[list(sources.values())]
        state.pool.add(cuts)
        state.pool.floors = np.maximum(state.pool.floors, floors)
        state.monitor.report.cuts = state.pool.received
        state.team.map(_recall, packed, sources, floors)
        reused = f"{counted(len(cuts), 'cut')} of {counted(len(sources), 'block')}"
        say(f"Resumed from {self._path}: {reused}.")
        if names := [p.name for k, p in enumerate(state.profiles) if k not in sources]:
            shown = ", ".join(names[:_NAMED]) + (", ..." if len(names) > _NAMED else "")
            say(f"Dropped the cuts of {counted(len(names), 'changed or new block')}: {shown}.")

    def _cuts(self, packed: _Packed, sources: dict[int, int]) -> Iterator[Cut]:
        for block, source in sources.items():
            cuts = packed.of(source, block)
            used = np.concatenate([np.empty(0, np.int64), *(cut.indices for cut in cuts)])
            if not np.isin(used, self._state.profiles[block].linking).all():
                raise refusal(self._path, "the checkpoint is damaged: a cut does not fit its block")
            yield from cuts

    def _evaluate(self, point: Floats) -> None:
        """The saved solution counts only with the value that the blocks give it now."""
        state = self._state
        point = state.first.rounded(point.clip(state.first.lower, state.first.upper))
        if state.first.violation(point) > FEASIBILITY or state.evaluate(point) == math.inf:
            state.monitor.say("The checkpoint's solution is no longer feasible.")

    def _use_bound(self) -> None:
        """Only a bound that ends the solve is used early: any other would flatten the search."""
        assert self._known is not None
        if self._known.bound >= self._state.progress.cutoff:
            self._state.progress.prove(self._known.bound)

    def _after_pass(self) -> None:
        assert self._known is not None
        self._use_bound()
        if self._state.monitor.clock.elapsed() >= self._due:
            self._save(self._known)

    def _save(self, known: Checkpoint) -> None:
        state = self._state
        with state.monitor.phase("checkpoint"):
            try:
                write_checkpoint(self._path, self._converted(self._present(known), inward=False))
            except OSError as error:
                # A full disk must not cost the solve.
                line = f"Could not write the checkpoint {self._path}: {error.strerror}."
                state.monitor.say(line)
                if not self._warned:
                    logger.warning(line)
                self._warned = True
        self._due = state.monitor.clock.elapsed() + state.options.checkpoint_interval

    def _present(self, known: Checkpoint) -> Checkpoint:
        state, pool = self._state, self._state.pool
        if state.incumbent is not None:
            known = known._replace(incumbent=state.incumbent)
        if state.progress.contradicted:
            return known._replace(bound=-math.inf)  # some cut is wrong, so none is passed on
        bound = max(known.bound, state.progress.bound)
        starts, indices, coefficients = pool.rows
        return known._replace(
            bound=bound if bound < math.inf else -math.inf,
            floors=np.where(pool.floors < math.inf, pool.floors, -math.inf),
            owners=pool.owners,
            constants=pool.constants,
            starts=starts.astype(np.int64),
            indices=indices.astype(np.int64),
            coefficients=coefficients,
        )


class _Packed:
    """A checkpoint's cuts by block, in few arrays, which travel between ranks fast."""

    def __init__(self, saved: Checkpoint) -> None:
        self._saved = saved
        self._indices: Ints = saved.indices.astype(np.int64)
        blocks = saved.owners % max(len(saved.floors), 1)
        self._order = np.argsort(blocks, kind="stable")
        self._ends = np.searchsorted(blocks[self._order], np.arange(len(saved.floors) + 1))

    def of(self, source: int, block: int) -> list[Cut]:
        """The cuts of the file's block `source`, as cuts of `block`."""
        saved, cuts = self._saved, []
        for c in self._order[self._ends[source] : self._ends[source + 1]].tolist():
            run = slice(saved.starts[c], saved.starts[c + 1])
            entries = self._indices[run], saved.coefficients[run]
            feasibility = bool(saved.owners[c] != source)
            cuts.append(Cut(block, *entries, float(saved.constants[c]), feasibility))
        return cuts


def _matches(saved: Checkpoint, now: Checkpoint) -> dict[int, int]:
    """For each block that is unchanged, wherever it has moved, its place in the file."""
    before, after = saved.fingerprints.tolist(), now.fingerprints.tolist()
    places = {fingerprint: place for place, fingerprint in enumerate(before)}
    return {
        k: k if before[k : k + 1] == [fingerprint] else places[fingerprint]
        for k, fingerprint in enumerate(after)
        if fingerprint in places
    }


def _fingerprint(block: Epigraph) -> bytes:
    given, units = origin_of(block.block)[:2]
    if isinstance(given, Block):
        return of_block(given)
    assert block.table is not None
    return digest(block.linking, block.table.values * units.objective)


def _recall(block: Epigraph, packed: _Packed, sources: dict[int, int], floors: Floats) -> None:
    """Give the block its cuts as planes, from which it derives stronger cuts without solving."""
    block.floor = max(block.floor, floors[block.index])
    if block.index in sources and block.table is None:
        for cut in packed.of(sources[block.index], block.index):
            slope = np.zeros(len(block.linking))
            slope[np.searchsorted(block.linking, cut.indices)] = cut.coefficients
            block.learn(Minorant(cut.constant, slope, cut.feasibility))
