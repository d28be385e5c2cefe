"""The result of one run, and the file of JSON lines that keeps results between commands."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path

from benchmarks import catalog

#: Every method stops at this relative gap.
GAP = 1e-4
#: Two values that are each within GAP of the optimum, one of them rounded to six digits.
TOLERANCE = 1.05 * GAP


@dataclass
class Record:
    """Values are in the sense of the model's objective, times in seconds and memory in MB."""

    instance: str
    method: str
    limit: float
    #: The solver's own status, or "killed" (it overran), "error" or "unsupported".
    status: str = "error"
    message: str = ""
    maximize: bool = False
    objective: float | None = None
    bound: float | None = None
    time: float | None = None
    #: The seconds in which a peer was given the model. They are not part of `time`.
    handover: float | None = None
    nodes: int | None = None
    phases: dict[str, float] = field(default_factory=dict)
    lp_bound: float | None = None
    root_bound: float | None = None
    #: Pairs of time and bound.
    history: list[list[float]] = field(default_factory=list)
    #: Whether the time includes compiling a kernel.
    compiled: bool = False
    peak_memory: float | None = None
    model_memory: float | None = None
    machine: str = ""

    @property
    def solved(self) -> bool:
        return self.status == "optimal"

    @property
    def capped(self) -> bool:
        return self.status in ("time_limit", "killed")

    @property
    def failed(self) -> bool:
        return self.status in ("error", "failed")

    @property
    def gap(self) -> float | None:
        if self.objective is None or self.bound is None:
            return None
        return abs(self.objective - self.bound) / max(abs(self.objective), 1e-10)

    def settles(self, limit: float) -> bool:
        """Whether a new run with this time limit would tell nothing more."""
        return self.limit >= limit if self.capped else self.status in ("optimal", "root_only")

    def contradicts(self, optimum: float) -> bool:
        """Whether the run claims something that cannot hold if this is the optimum."""
        if self.status in ("infeasible", "unbounded"):
            return True
        sign = -1 if self.maximize else 1
        slack = TOLERANCE * abs(optimum) + 1e-9
        above = math.inf if self.objective is None else sign * (self.objective - optimum)
        invalid_bound = self.bound is not None and sign * (self.bound - optimum) > slack
        return invalid_bound or above < -slack or (self.solved and above > slack)


class Results:
    """The records in a folder. Of two for the same instance and method, the later one counts."""

    def __init__(self, folder: Path):
        self.folder = folder
        self.path = folder / "runs.jsonl"

    def load(self) -> dict[tuple[str, str], Record]:
        records = {}
        for line in self.path.read_text().splitlines() if self.path.exists() else []:
            try:
                record = Record(**json.loads(line))
            except json.JSONDecodeError:
                continue  # Cut off by a kill; that run is made again.
            records[record.instance, record.method] = record
        return records

    def append(self, record: Record) -> None:
        cut_off = self.path.exists() and not self.path.read_bytes().endswith(b"\n")
        with self.path.open("a") as file:
            file.write("\n" * cut_off + json.dumps(asdict(record)) + "\n")


def optimum(instance: str, records: Iterable[Record]) -> float | None:
    """The catalog's reference, or else what HiGHS or SCIP proved on the extensive form."""
    if (known := catalog.reference(instance)) is not None:
        return known
    proofs = (r for r in records if r.instance == instance and r.method in ("highs", "scip"))
    return next((record.objective for record in proofs if record.solved), None)


def is_wrong(record: Record, records: Iterable[Record]) -> bool:
    value = optimum(record.instance, records)
    return value is not None and record.contradicts(value)
