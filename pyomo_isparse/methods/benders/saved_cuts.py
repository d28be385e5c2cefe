"""Takes a checkpoint's cuts into a decomposition, and the decomposition's into a checkpoint.

Any cut may rest on the first stage's rows and bounds, as `Minorant` allows, and on its block's
data. None rests on first-stage costs or on another block.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.core.problem import Cut, Floats, Ints, Minorant, Units
from pyomo_isparse.methods.benders.state import State
from pyomo_isparse.methods.checkpointing import Checkpointer, label
from pyomo_isparse.reporting.display import counted
from pyomo_isparse.storage.checkpoint import Checkpoint, refusal

#: Blocks that the log names when their cuts are dropped.
_NAMED = 3


def resume(state: State, checkpointer: Checkpointer) -> Floats:
    """Pool the saved cuts that still hold. Returns the saved solution's first stage, if any."""
    labels = [label(profile.name, profile.linking) for profile in state.profiles]
    checkpointer.identify(state.team.map(Epigraph.fingerprint), labels)
    if checkpointer.saved is not None:
        saved = _in_units(checkpointer.saved, checkpointer.units)
        _take_cuts(state, saved, checkpointer.known, checkpointer.path or "the last solve")
    return checkpointer.begin(partial(_with_cuts, state, checkpointer.units))


def _take_cuts(state: State, saved: Checkpoint, now: Checkpoint, path: str) -> None:
    say = state.monitor.say
    if saved.stage != now.stage:
        what = "rows, bounds or added binaries" if saved.reduced else "rows or bounds"
        say(f"Dropped all cuts of {path}: the first stage's {what} have changed.")
        return
    packed, sources, cuts = _Packed(saved), _matches(saved, now), []
    for block, source in sources.items():
        own = packed.of(source, block)
        used = np.concatenate([np.empty(0, np.int64), *(cut.indices for cut in own)])
        if not np.isin(used, state.profiles[block].linking).all():
            raise refusal(path, "the checkpoint is damaged: a cut does not fit its block")
        cuts += own
    floors = now.floors.copy()
    floors[list(sources)] = saved.floors[list(sources.values())]
    state.add_cuts(cuts, floors)
    state.team.map(_recall, packed, sources, floors)
    say(f"Resumed from {path}: {counted(len(cuts), 'cut')} of {counted(len(sources), 'block')}.")
    if names := [p.name for k, p in enumerate(state.profiles) if k not in sources]:
        shown = ", ".join(names[:_NAMED]) + (", ..." if len(names) > _NAMED else "")
        say(f"Dropped the cuts of {counted(len(names), 'changed or new block')}: {shown}.")


def _with_cuts(state: State, units: Units, known: Checkpoint) -> Checkpoint:
    """Return `known` with the pool's cuts and the incumbent, in the user's units."""
    pool = state.pool
    if state.incumbent is not None:
        known = known._replace(incumbent=state.incumbent * units.columns)
    starts, indices, coefficients = pool.rows
    scaled = known._replace(
        floors=np.where(pool.floors < math.inf, pool.floors, -math.inf),
        owners=pool.owners,
        constants=pool.constants,
        starts=starts.astype(np.int64),
        indices=indices.astype(np.int64),
        coefficients=coefficients,
    )
    return _in_units(scaled, Units(1 / units.columns, 1 / units.objective))


def _in_units(saved: Checkpoint, units: Units) -> Checkpoint:
    """Convert the cuts and floors. A cut that does not fit the first stage is refused later."""
    columns, objective = units
    heights = np.where(saved.owners < len(saved.floors), objective, 1.0)
    widths = np.append(columns, 1.0)[saved.indices.clip(0, len(columns))]
    return saved._replace(
        floors=saved.floors / objective,
        constants=saved.constants / heights,
        coefficients=saved.coefficients * widths / np.repeat(heights, np.diff(saved.starts)),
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


def _recall(block: Epigraph, packed: _Packed, sources: dict[int, int], floors: Floats) -> None:
    """Give the block its cuts as planes, from which it derives stronger cuts without solving."""
    block.floor = max(block.floor, floors[block.index])
    if block.index in sources and block.table is None:
        for cut in packed.of(sources[block.index], block.index):
            slope = np.zeros(len(block.linking))
            slope[np.searchsorted(block.linking, cut.indices)] = cut.coefficients
            block.learn(Minorant(cut.constant, slope, cut.feasibility))
