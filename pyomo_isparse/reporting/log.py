"""The log: lines of text, and a table of bounds that keeps moving during long work."""

from __future__ import annotations

import math
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TextIO

from pyomo_isparse.errors import OptionError
from pyomo_isparse.reporting.report import Round
from pyomo_isparse.reporting.streams import Outlet, warn_of_lost_log, whole_standard_streams
from pyomo_isparse.storage.writing import is_disk_full

_COLUMNS = "{:>8}  {:<9} {:>15} {:>15} {:>9} {:>8} {:>9} {:>7}"
_HEADER = _COLUMNS.format("time", "phase", "bound", "objective", "gap", "cuts", "solves", "nodes")
#: Seconds between rows: at least the first within a phase, and at most the second.
_PACE = 1.0, 3.0
#: Seconds between two redrawings of the terminal's last line.
_TICK = 0.25


class Log:
    """The log's streams. On a terminal, the line under the last row shows the present state."""

    def __init__(
        self, tee: bool | tuple[TextIO, ...], path: str | None, now: Callable[[], Round]
    ) -> None:
        self._tee = tee
        self._path = path
        self._now = now
        self._streams: list[Outlet] = []
        self._terminal: Outlet | None = None
        #: The width of the line that is drawn on the terminal.
        self._drawn = 0
        self._lock = threading.RLock()
        self._last: Round | None = None
        self._unwritten: Round | None = None
        self._headed = False
        self._done = threading.Event()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Open the streams, and keep the table moving from another thread until the end."""
        with ExitStack() as exits:
            exits.callback(self._streams.clear)
            if self._path is not None:
                self._open(self._path, exits)
            if isinstance(self._tee, tuple):
                self._streams += [Outlet(stream, "a stream of 'tee'") for stream in self._tee]
            elif self._tee:
                screen = Outlet(sys.stdout, "standard output")
                self._streams.append(screen)
                self._terminal = screen if screen.is_terminal() else None
            exits.enter_context(whole_standard_streams())
            if self._streams:
                ticker = threading.Thread(target=self._keep_moving, name="isparse-log", daemon=True)
                ticker.start()
                exits.callback(self._draw, "")
                exits.callback(ticker.join)
                exits.callback(self._done.set)
            yield

    def _open(self, path: str, exits: ExitStack) -> None:
        try:
            file = open(path, "w", encoding="utf-8", errors="backslashreplace")  # noqa: SIM115
        except OSError as error:
            if not is_disk_full(error):
                raise OptionError(
                    f"Cannot write the logfile {path}: {error.strerror}. "
                    "Give a path in a folder that exists."
                ) from error
            warn_of_lost_log(path, error)
        else:
            self._streams.append(Outlet(file, path))
            exits.callback(_close, file)

    def say(self, line: str) -> None:
        """Write a line of text, after any row that is still waiting."""
        with self._lock:
            self._flush()
            self._write(line)

    def offer(self, row: Round) -> None:
        """Write a row, unless the last one is too recent. A phase's last row is always written."""
        with self._lock:
            if self._unwritten is not None and self._unwritten.phase != row.phase:
                self._flush()
            self._unwritten = row
            if self._last is None or row.time - self._last.time >= _PACE[0]:
                self._flush()

    def close_with(self, summary: str) -> None:
        self._done.set()
        self.say("\n" + summary)

    def _flush(self) -> None:
        row, self._unwritten = self._unwritten, None
        if row is not None:
            if not self._headed:
                self._write("\n" + _HEADER)
            self._headed, self._last = True, row
            self._write(_format(row))

    def _keep_moving(self) -> None:
        """Redraw the terminal's line, and write a row if none has come for a while."""
        while not self._done.wait(_TICK):
            with self._lock:
                row = self._now()
                if self._done.is_set():
                    return
                if row.time - (self._last.time if self._last else 0.0) >= _PACE[1]:
                    self._unwritten = row
                    self._flush()
                else:
                    self._draw(_format(row)[:79])

    def _write(self, line: str) -> None:
        self._draw("")
        for stream in self._streams:
            stream.write(line + "\n")

    def _draw(self, line: str) -> None:
        # Spaces erase the old line, since the classic Windows console prints escape codes as text.
        if self._terminal is not None and (line or self._drawn):
            self._terminal.write(f"\r{' ' * self._drawn}\r{line}")
            self._drawn = len(line)


def _close(file: TextIO) -> None:
    try:
        file.close()
    except OSError as error:  # a network's disk may report only now that it is full
        warn_of_lost_log(file.name, error)


def _format(row: Round) -> str:
    def number(value: float) -> str:
        return f"{value:.9g}" if math.isfinite(value) else "-"

    gap = f"{row.gap:.3%}" if row.gap < 10 else "-"
    bounds = number(row.bound), number(row.objective)
    counts = row.cuts, row.block_solves, row.nodes
    return _COLUMNS.format(f"{row.time:.1f}s", row.phase, *bounds, gap, *counts)
