"""The performance profile of Dolan and Moré."""

from __future__ import annotations

import math
from pathlib import Path

from benchmarks.records import Record
from benchmarks.tables import closed


def slowdowns(records: list[Record]) -> dict[str, list[float]]:
    """For each method, its time over the best time on each of its instances; inf if not closed."""
    times = {(r.instance, r.method): r.time if closed(r, records) else math.inf for r in records}
    profile: dict[str, list[float]] = {}
    for (instance, method), time in times.items():
        best = min(other for (name, _), other in times.items() if name == instance)
        profile.setdefault(method, []).append(time / best if time < math.inf else math.inf)
    return {method: sorted(ratios) for method, ratios in profile.items()}


def performance_profile(records: list[Record], path: Path) -> None:
    from matplotlib.figure import Figure

    profile = slowdowns(records)
    closing = {method: [r for r in ratios if r < math.inf] for method, ratios in profile.items()}
    right = 2 * max((ratio for ratios in closing.values() for ratio in ratios), default=1.0)
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    for index, (method, ratios) in enumerate(closing.items()):
        shares = [count / len(profile[method]) for count in range(len(ratios) + 1)]
        axes.step(
            [1, *ratios, right],
            [*shares, shares[-1]],
            where="post",
            label=f"{method} ({len(ratios)} of {len(profile[method])})",
            # Lines often coincide, so each has dashes of its own.
            linestyle=(index, (2 + index, 2)) if index else "-",
        )
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlim=(0.95, right), ylim=(-0.03, 1.03), ylabel="Share of instances closed")
    axes.set_xlabel("Time as a multiple of the fastest method's")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=130)
