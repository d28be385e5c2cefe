"""The picture of a stage's cost-to-go. It needs the `plot` extra."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_isparse.core.tolerances import FEASIBILITY
from pyomo_isparse.errors import OptionError
from pyomo_isparse.multistage.nest import Nest
from pyomo_isparse.multistage.simulation import draw
from pyomo_isparse.reporting.plots import pyplot

#: The paths that show where the states usually lie, and the points of a curve.
_PATHS, _POINTS = 50, 201


def plot_cost_to_go(nest: Nest, t: int, name: str, at: Mapping[str, float], axes: Any) -> Any:
    """Draw a curve for each regime of stage t, over the member `name` of its outgoing state."""
    stage, outcome = nest.stages[t], nest.stages[t].outcomes[0]
    names, leaving = [outcome.name(column) for column in outcome.outgoing], stage.leaving
    if nest.graph.arcs[t] is None:
        raise OptionError(
            f"Nothing follows stage {t}, so it has no cost-to-go. Name an earlier one."
        )
    for given in {name, *at} - set(names):
        raise OptionError(
            f"Stage {t} has no outgoing state {given!r}. Choose among: {', '.join(names[:10])}."
        )
    *_, leg = nest.walk(draw(nest.graph, _PATHS, np.random.default_rng(0), t + 1))
    links = leg.steps.states[leg.steps.feasible] if leg.stage is stage else []
    met = np.array([leaving.state(own) for own in links] or [leaving.base])
    usual = np.sort(met, axis=0)[len(met) // 2]
    member, box = names.index(name), leaving.box
    low, high = (leaving.state(end)[member] for end in (box.lower, box.upper))
    margin = max(np.ptp(met[:, member]), abs(usual[member]), 1.0)
    low = low if np.isfinite(low) else met[:, member].min() - margin
    high = high if np.isfinite(high) else met[:, member].max() + margin
    values = np.linspace(low, high, _POINTS)
    if box.integer[leaving.matrix.indptr[member]]:
        values = np.unique(np.round(values))
    states = np.tile(
        [float(at.get(n, v)) for n, v in zip(names, usual, strict=True)], (len(values), 1)
    )
    states[:, member] = values
    points = leaving.links(states)
    if axes is None:
        _, axes = pyplot().subplots(figsize=(6, 4), layout="constrained")
    for regime in np.unique(stage.regimes):
        cuts = stage.held()[regime]
        broken = (cuts.constants + points @ cuts.slopes.T > FEASIBILITY) & cuts.feasibility
        heights = np.where(broken.any(axis=1), np.nan, cuts.at(points))
        axes.plot(values, outcome.sense * nest.unit * heights, label=f"Regime {regime}")
    axes.set_xlabel(name, parse_math=False, usetex=False)
    axes.set_ylabel(f"Cost-to-go after stage {t}")
    if stage.listing.num_regimes > 1:
        axes.legend(frameon=False)
    return axes
