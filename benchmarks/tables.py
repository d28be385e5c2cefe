"""Records as Markdown."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from benchmarks.methods import BASELINE, PEERS
from benchmarks.records import Record, is_wrong, optimum

_HEADINGS = (
    *("Instance", "Method", "Status", "Objective", "Bound", "Reference", "Time (s)", "Gap (%)"),
    *("Hand-over (s)", "Nodes", "Phases (s)", "Peak (MB)", "Model (MB)"),
)


def markdown(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def number(value: float | None, style: str) -> str:
    return "" if value is None else format(value, style)


def progress_line(record: Record) -> str:
    wrong = " WRONG" if is_wrong(record, []) else ""
    return (
        f"{record.instance:<28} {record.method:<14} {record.status + wrong:<11}"
        f" {number(record.time, '.1f'):>7} s  objective {number(record.objective, '.8g'):<12}"
        f" bound {number(record.bound, '.8g'):<12} {record.message}"
    ).rstrip()


def summary(records: list[Record]) -> str:
    """Every table that the records have rows for."""
    sections = {
        "Runs": runs(records),
        "Totals": totals(records),
        f"Time as a multiple of {BASELINE}'s": ratios(records),
        "Seconds, or the gap left, with a peer's hand-over in brackets": field(records),
        "Notes": "\n".join(
            f"- {r.instance}, {r.method}: {r.message}" for r in records if r.message
        ),
        "Machine": "\n\n".join(dict.fromkeys(record.machine for record in records)),
    }
    return "\n".join(f"## {title}\n\n{text}\n" for title, text in sections.items() if text)


def runs(records: list[Record]) -> str:
    rows = [
        (
            *(record.instance, record.method, record.status),
            *(number(record.objective, ".8g"), number(record.bound, ".8g")),
            _verdict(record, records),
            number(record.time, ".1f") + " with compilation" * record.compiled,
            number(None if record.gap is None else 100 * record.gap, ".3f"),
            number(record.handover, ".1f"),
            number(record.nodes, "d"),
            ", ".join(f"{name} {time:.1f}" for name, time in record.phases.items() if time >= 0.05),
            *(number(record.peak_memory, ".0f"), number(record.model_memory, ".0f")),
        )
        for record in records
    ]
    return markdown(_HEADINGS, rows)


def _verdict(record: Record, records: list[Record]) -> str:
    if optimum(record.instance, records) is None or record.time is None:
        return ""
    if is_wrong(record, records):
        return "WRONG"
    return "met" if record.solved else "open"


def closed(record: Record, records: list[Record]) -> bool:
    """Whether the run proved optimality, and nothing that we know speaks against it."""
    return record.solved and not is_wrong(record, records)


def totals(records: list[Record]) -> str:
    rows = []
    for method in dict.fromkeys(record.method for record in records):
        own = [record for record in records if record.method == method]
        rows.append(
            (
                method,
                f"{sum(closed(record, records) for record in own)} of {len(own)}",
                f"{sum(record.time or 0 for record in own):.1f}",
                f"{max(record.time or 0 for record in own):.1f}",
                f"{max(record.peak_memory or 0 for record in own):.0f}",
            )
        )
    return markdown(("Method", "Closed", "Total time (s)", "Longest (s)", "Peak (MB)"), rows)


def ratios(records: list[Record]) -> str:
    """A run that was stopped counts with its limit, as "at least"."""
    others = list(dict.fromkeys(r.method for r in records if r.method != BASELINE))
    peers = [method for method in others if method in PEERS]
    rows = []
    for base in records:
        if base.method == BASELINE and closed(base, records):
            found = {
                r.method: ((r.limit if r.capped else r.time) / base.time, r.capped)
                for r in records
                if r.instance == base.instance and (r.capped or closed(r, records))
            }
            cells = [found.get(method) for method in others]
            if peers:
                cells.append(min((found[peer] for peer in peers if peer in found), default=None))
            if any(cells):
                rows.append((base.instance, f"{base.time:.1f}", *map(_ratio, cells)))
    headings = ("Instance", f"{BASELINE} (s)", *others, *(["Best peer"] if peers else []))
    return markdown(headings, rows) if rows else ""


def _ratio(cell: tuple[float, bool] | None) -> str:
    if cell is None:
        return ""
    ratio, capped = cell
    return f"at least {math.floor(10 * ratio + 1e-6) / 10}" if capped else f"{ratio:.2f}"


def keeps_up(ours: Record, highs: Record, records: list[Record]) -> bool:
    """A solution; 1.5 times HiGHS's time plus 2 s where that closes, else 1.25 times its gap."""
    if ours.objective is None or is_wrong(ours, records):
        return False
    if closed(highs, records):
        return ours.solved and ours.time <= 1.5 * highs.time + 2
    return ours.solved or highs.gap is None or (ours.gap or math.inf) <= 1.25 * highs.gap


def field(records: list[Record]) -> str:
    """A line for each instance that both we and HiGHS have run."""
    found = {(record.instance, record.method): record for record in records}
    methods = list(dict.fromkeys(record.method for record in records))
    rows = []
    for name in dict.fromkeys(record.instance for record in records):
        if (ours := found.get((name, BASELINE))) and (highs := found.get((name, "highs"))):
            cells = (_outcome(found.get((name, method)), records) for method in methods)
            rows.append((name, *cells, "yes" if keeps_up(ours, highs, records) else "NO"))
    return markdown(("Instance", *methods, "Keeps up with HiGHS"), rows) if rows else ""


def _outcome(record: Record | None, records: list[Record]) -> str:
    if record is None or record.time is None:
        return "" if record is None else record.status
    if is_wrong(record, records):
        text = "WRONG"
    elif record.solved:
        text = f"{record.time:.1f}"
    elif record.gap is None and record.status == "killed":
        text = "overran"
    elif record.gap is None:
        text = "no solution" if record.objective is None else "no bound"
    else:
        text = "over 100%" if record.gap > 1 else f"{100 * record.gap:.3g}%"
    return text if record.handover is None else f"{text} ({record.handover:.1f})"
