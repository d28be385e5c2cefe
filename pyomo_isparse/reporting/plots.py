"""Pictures of a solve and of a problem's structure. They need the `plot` extra."""

from __future__ import annotations

import math
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import depth_first_order

from pyomo_isparse.core.extras import require
from pyomo_isparse.core.problem import Floats, Ints, Problem, program_blocks
from pyomo_isparse.core.tolerances import ZERO
from pyomo_isparse.reporting.display import counted, percent, shortened

if TYPE_CHECKING:
    from pyomo_isparse.reporting.report import Report

_BLUE, _ORANGE, _GREY = "#1f5fa8", "#d9772b", "#444444"
_PHASE_COLOURS = {
    "read": "#e4e4e4",
    "setup": "#f1ece0",
    "lp": "#d9e8f6",
    "tables": "#e8dff3",
    "cuts": "#dcefd8",
    "heuristic": "#fdf1c7",
    "search": "#fbe1d8",
    "extensive": "#d5efee",
    "finish": "#f5f5f5",
}
#: The most blocks whose matrices are drawn; the most cells, and rules, along a picture's side.
_BLOCKS_DRAWN, _CELLS, _RULES = 4, 300, 100
#: The style of text that holds a user's name, in which "$" and "_" are not mathematics.
_VERBATIM = {"parse_math": False, "usetex": False}


def pyplot() -> ModuleType:
    return require("matplotlib.pyplot", "plot")


def plot_run(report: Report, axes: Any = None) -> Any:
    """Draw the bound and the incumbent over time, on a background that shows the phase."""
    if axes is None:
        _, axes = pyplot().subplots(figsize=(8, 4.5), layout="constrained")
    end = max([report.time, *(row.time for row in report._rounds), 1e-3])
    times = np.array([*(row.time for row in report._rounds), end])
    incumbents = _series([*(row.objective for row in report._rounds), report.objective])
    bounds = _series([*(row.bound for row in report._rounds), report.bound])
    for label, values, colour in (("incumbent", incumbents, _ORANGE), ("bound", bounds, _BLUE)):
        changes = np.flatnonzero(np.diff(values, prepend=np.nan) != 0).tolist()
        style = {"marker": "o", "markersize": 3, "markevery": changes, "linewidth": 1.6}
        axes.step(times, values, where="post", color=colour, label=label, **style)
    for phase, seconds in report.times.items():
        spans = [(start, stop - start) for name, start, stop in report._spans if name == phase]
        bars = axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), lw=0, zorder=0)
        bars.set(
            color=_PHASE_COLOURS.get(phase, "white"), label=phase if seconds > end / 500 else ""
        )
    _zoom(axes, report, np.concatenate([incumbents, bounds]))
    axes.set(xlim=(0, 1.01 * end), xlabel="seconds", ylabel="objective")
    axes.set_title(_headline(report), loc="left")
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    return axes


def plot_structure(problem: Problem, through_time: bool = False) -> Any:
    """Draw which first-stage variables each block uses, and the matrix of the first few blocks."""
    panels = [_draw_chain if through_time else _draw_linking] if problem.blocks else []
    if not panels or program_blocks(problem.blocks):
        panels.append(_draw_matrix)
    figure = pyplot().figure(figsize=(2 + 4 * len(panels), 4.5), layout="constrained")
    for number, draw in enumerate(panels, 1):
        draw(figure.add_subplot(1, len(panels), number), problem)
    return figure.axes[0]


def _series(values: Sequence[float | None]) -> Floats:
    series = np.array(values, dtype=float)
    return np.where(np.isfinite(series), series, np.nan)


def _zoom(axes: Any, report: Report, values: Floats) -> None:
    """Limit the vertical axis, so that far-off first values do not flatten the rest."""
    if np.isnan(values).all():
        axes.text(0.5, 0.5, "no bound and no solution", ha="center", transform=axes.transAxes)
        axes.set_yticks([])
        return
    marks = _series([report.lp_bound, report.bound, report.objective])
    if np.isnan(marks).all():
        return
    low, high = np.nanmin(marks), np.nanmax(marks)
    reach = max(high - low, 0.005 * abs(high))
    low, high = max(np.nanmin(values), low - reach), min(np.nanmax(values), high + reach)
    if high - low > ZERO * abs(high):
        axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))


def _headline(report: Report) -> str:
    parts = [report.status.replace("_", " ").capitalize()]
    if report.objective is not None:
        parts.append(f"objective {report.objective:.7g}")
    if math.isfinite(report.gap):
        parts.append(f"gap {percent(report.gap)}")
    return ", ".join(parts)


def _draw_linking(axes: Any, problem: Problem) -> None:
    height, width = len(problem.blocks), len(problem.first.cost)
    picture = _Picture(height, width)
    for number, block in enumerate(problem.blocks):
        picture.mark(np.full(len(block.linking), number), block.linking, _ORANGE)
    picture.show(axes, -0.5, picture.columns - 0.5)
    # Without rules, blocks that use every variable would be one patch of colour.
    for count, rule in ((height, axes.axhline), (width, axes.axvline)):
        for position in range(1, count if count <= _RULES else 0):
            rule(position - 0.5, color="white", lw=1)
    axes.set_title(f"Linking variables of {counted(height, 'block')}", loc="left")
    axes.set(xlabel="first-stage variable", ylabel="block")
    axes.locator_params(integer=True, min_n_ticks=1, nbins=6)


def _draw_chain(axes: Any, problem: Problem) -> None:
    """Draw the links of pieces of time, with neighbours side by side: a chain is a stair."""
    height = len(problem.blocks)
    pieces = np.repeat(np.arange(height), [len(block.linking) for block in problem.blocks])
    links = np.concatenate([block.linking for block in problem.blocks])
    _, links, uses = np.unique(links, return_inverse=True, return_counts=True)
    kinds = 3 - uses.clip(max=3)
    between = kinds[links] == 1
    shape = height, len(uses)
    sharing = csr_array((np.ones(between.sum()), (pieces[between], links[between])), shape)
    pieces = _along_chains(csr_array(sharing @ sharing.T))[pieces]
    last = np.zeros(len(uses), int)
    np.maximum.at(last, links, pieces)
    picture, places = _Picture(*shape), np.argsort(np.lexsort((last, kinds)))[links]
    for kind, (name, colour) in enumerate(
        (("shared by many", _GREY), ("on a boundary", _ORANGE), ("of one piece", _BLUE))
    ):
        if (chosen := kinds[links] == kind).any():
            picture.mark(pieces[chosen], places[chosen], colour)
            axes.plot([], [], "s", color=colour, label=name)
    picture.show(axes, -0.5, picture.columns - 0.5)
    axes.set_title(f"The chain of {counted(height, 'piece')}", loc="left")
    axes.set(xlabel="linking variable", ylabel="piece, along the chain")
    axes.locator_params(integer=True, min_n_ticks=1, nbins=6)
    axes.legend(fontsize="small", loc="lower left")


def _along_chains(neighbours: csr_array) -> Ints:
    """Each node's place in a walk that follows each chain from one of its ends."""
    places = np.full(neighbours.shape[0], -1)
    for end in np.argsort(np.diff(neighbours.indptr), kind="stable"):
        if places[end] < 0:
            walk = depth_first_order(neighbours, end, return_predecessors=False)
            places[walk] = places.max() + 1 + np.arange(len(walk))
    return places


def _draw_matrix(axes: Any, problem: Problem) -> None:
    programs = list(program_blocks(problem.blocks).values())
    blocks = programs[:_BLOCKS_DRAWN]
    top, first_width = problem.first.matrix.shape
    height = top + sum(block.program.matrix.shape[0] for block in blocks)
    width = sum(block.program.matrix.shape[1] for block in blocks)
    shared, own = _Picture(height, first_width), _Picture(height, width)
    rows, columns = problem.first.matrix.nonzero()
    shared.mark(rows, columns, _GREY)
    # The first stage is stretched or squeezed, so that both it and the blocks can be seen.
    stretch, left = np.clip(first_width, width / 6, width / 2) or 1, 0
    ticks = {-stretch / 2: "first stage"}
    for block in blocks:
        rows, columns = block.technology.nonzero()
        shared.mark(top + rows, block.linking[columns], _ORANGE)
        rows, columns = block.program.matrix.nonzero()
        own.mark(top + rows, left + columns, _BLUE)
        down, across = block.program.matrix.shape
        axes.add_patch(pyplot().Rectangle((left, top - 0.5), across, down, fill=False, lw=0.6))
        ticks[left + across / 2] = shortened(block.name, 20)
        top, left = top + down, left + across
    shared.show(axes, -stretch, 0)
    own.show(axes, 0, own.columns)
    axes.axvline(0, color="black", lw=0.6)
    which = f", first {len(blocks)} blocks" if len(programs) > len(blocks) else ""
    axes.set_title(f"Constraint matrix{which}", loc="left")
    axes.set(xlim=(-stretch, width), ylabel="row")
    style = {"rotation": 25, "ha": "right", "fontsize": "small", **_VERBATIM}
    axes.set_xticks(list(ticks), list(ticks.values()), **style)
    axes.locator_params(axis="y", integer=True, min_n_ticks=1, nbins=6)


class _Picture:
    """A sparsity pattern on a grid of limited size, so that no nonzero is too small to see."""

    def __init__(self, rows: int, columns: int) -> None:
        self.rows, self.columns = max(rows, 1), max(columns, 1)
        self.cells = np.ones((min(self.rows, _CELLS), min(self.columns, _CELLS), 3))

    def mark(self, rows: Any, columns: Any, colour: str) -> None:
        height, width, _ = self.cells.shape
        down = rows.astype(np.int64) * height // self.rows
        across = columns.astype(np.int64) * width // self.columns
        self.cells[down, across] = require("matplotlib.colors", "plot").to_rgb(colour)

    def show(self, axes: Any, left: float, right: float) -> None:
        extent = (left, right, self.rows - 0.5, -0.5)
        axes.imshow(self.cells, extent=extent, aspect="auto", interpolation="nearest")


def plot_costs(costs: Any, marks: dict[str, Any], axes: Any = None) -> Any:
    """Draw the scenarios' costs, with a line for each value and a band for each interval."""
    axes = axes or pyplot().subplots(figsize=(7, 4), layout="constrained")[1]
    finite = costs[np.isfinite(costs["cost"])]
    bins = int(np.clip(2 * math.sqrt(len(finite)), 10, 60))
    axes.hist(finite["cost"], bins, weights=finite["probability"], color="#b9c7d6")
    for (label, mark), colour in zip(marks.items(), (_GREY, _BLUE, _ORANGE), strict=False):
        if mark is None or not np.isfinite(mark).all():
            continue
        if isinstance(mark, tuple):
            axes.axvspan(
                *mark, color=colour, alpha=0.6, label=f"{label}: {mark[0]:.6g} to {mark[1]:.6g}"
            )
        else:
            axes.axvline(mark, color=colour, label=f"{label}: {mark:.6g}")
    lost = len(costs) - len(finite)
    note = f" ({lost:,} without a finite one are left out)" if lost else ""
    axes.set(xlabel=f"A scenario's objective{note}", ylabel="Probability")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False)
    return axes


def plot_policy(history: Any, interval: tuple[float, float] | None, simulated: Any) -> Any:
    """Draw the bound over time, and the simulated paths of each variable by stage."""
    shown = [] if simulated is None else list(simulated.columns[2:])
    width = min(1 + len(shown), 3)
    height = -(-(1 + len(shown)) // width)
    figure = pyplot().figure(figsize=(4.2 * width, 3.2 * height), layout="constrained")
    first = figure.add_subplot(height, width, 1, xlabel="Seconds", ylabel="Objective")
    first.plot(history["time"], history["bound"], color=_BLUE, label="Bound")
    if history["objective"].notna().any():
        first.plot(history["time"], history["objective"], color=_ORANGE, label="The policy's value")
    if interval is not None:
        first.axhspan(*interval, color=_ORANGE, alpha=0.3, label="Simulated mean")
    first.legend(frameon=False)
    for place, name in enumerate(shown, 2):
        axes = figure.add_subplot(height, width, place, xlabel="Stage")
        axes.set_ylabel(name, **_VERBATIM)
        paths = simulated.pivot(index="stage", columns="path", values=name)
        axes.plot(paths, color=_BLUE, alpha=0.15, linewidth=1)
        axes.plot(paths.mean(axis=1), color=_GREY)
        axes.xaxis.get_major_locator().set_params(integer=True)
    return first
