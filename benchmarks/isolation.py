"""One run in a process of its own, which is killed if it overruns."""

from __future__ import annotations

import json
import math
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

#: Seconds that a method may take before it starts its clock.
SETUP_LIMIT = 900.0


def megabytes(usage: Any) -> float:
    """The peak resident memory in a resource usage, whose unit depends on the system."""
    return usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


class UnsupportedError(Exception):
    """The method is not installed, or does not apply to the instance."""


@dataclass
class Run:
    """What a method is given, and its way to report fields of a `Record`."""

    instance: str
    data: str | None
    limit: float
    cores: int
    #: Reports go through a file, so that they outlive a killed process.
    channel: str
    options: dict[str, Any] = field(default_factory=dict)
    began: float = math.nan

    def begin(self) -> None:
        """Start the clock."""
        self.began = time.time()
        self.report(began=self.began)

    @contextmanager
    def handing_over(self) -> Iterator[None]:
        """A peer is given the model inside. That is timed apart, and its clock starts after."""
        began = time.time()
        yield
        self.report(handover=time.time() - began)
        self.begin()

    def elapsed(self) -> float:
        return time.time() - self.began

    def remaining(self) -> float:
        return max(self.limit - self.elapsed(), 0.0)

    def report(self, **fields: Any) -> None:
        """Set these fields. Infinite values stand for unknown ones."""
        known = {
            name: None if isinstance(value, float) and not abs(value) < 1e19 else value
            for name, value in fields.items()
        }
        with open(self.channel, "a") as file:
            file.write(json.dumps(known) + "\n")

    def finish(self, status: str, **fields: Any) -> None:
        """Stop the clock."""
        self.report(status=status, time=self.elapsed(), **fields)

    def reported(self) -> dict[str, Any]:
        *lines, _unfinished = Path(self.channel).read_text().split("\n")
        return {name: value for line in lines for name, value in json.loads(line).items()}


def fork(work: Callable[[], None]) -> int:
    """Start `work` in a copy of this process, and return the copy's id."""
    sys.stdout.flush()
    sys.stderr.flush()
    if child := os.fork():
        return child
    code = 1
    try:
        work()
        code = 0
    except Exception:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(code)


def isolate(work: Callable[[], None], run: Run, log: Path) -> dict[str, Any]:
    """The fields that `work` reports through `run`, with the peak memory of its process."""
    Path(run.channel).write_text("")
    child = fork(lambda: _logged(work, run, log))
    overran = True
    try:
        overran = _overruns(child, run)
    finally:
        if overran:
            os.kill(child, signal.SIGKILL)
        _, status, usage = os.wait4(child, 0)
    fields = {"peak_memory": megabytes(usage)} | run.reported()
    began = fields.pop("began", None)
    if "status" in fields:
        return fields
    if overran and began is not None:
        return fields | {"status": "killed", "time": time.time() - began}
    code = os.waitstatus_to_exitcode(status)
    return fields | {"status": "error", "message": f"exit code {code}; see {log.name}"}


def _logged(work: Callable[[], None], run: Run, log: Path) -> None:
    # Solvers write to the descriptors, not to Python's streams.
    sys.stdout = sys.stderr = log.open("w", buffering=1)
    for descriptor in (1, 2):
        os.dup2(sys.stdout.fileno(), descriptor)
    try:
        work()
    except UnsupportedError as reason:
        run.report(status="unsupported", message=str(reason))
    except Exception as error:
        run.report(status="error", message=f"{type(error).__name__}: {error}")
        raise


def _overruns(child: int, run: Run) -> bool:
    """Wait until the child ends or its time is up, and leave it for the caller to collect."""
    deadline = time.time() + SETUP_LIMIT
    while not os.waitid(os.P_PID, child, os.WEXITED | os.WNOHANG | os.WNOWAIT):
        if (began := run.reported().get("began")) is not None:
            deadline = began + run.limit + max(3.0, 0.06 * run.limit)
        if time.time() > deadline:
            return True
        time.sleep(0.05)
    return False
