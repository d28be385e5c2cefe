"""Writing to streams that may be missing, closed, full, or unable to hold a character."""

from __future__ import annotations

import io
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

logger = logging.getLogger("pyomo_isparse")


class Outlet:
    """A text stream whose faults never reach the writer. It needs no method but `write`.

    After the first fault nothing more is written, and a warning says so if there is a `name`.
    """

    def __init__(self, stream: Any, name: str = "") -> None:
        self._stream, self._name = stream, name
        self.fault: Exception | None = None

    def is_terminal(self) -> bool:
        try:
            return self._stream.isatty() is True
        except Exception:
            return False

    def write(self, text: str) -> None:
        """Write and flush. Characters that the stream's encoding lacks become escapes."""
        if self.fault is not None:
            return
        try:
            if self._stream is None:  # under pythonw, or with the descriptor closed
                raise ValueError("there is no such stream")
            try:
                self._stream.write(text)
            except UnicodeEncodeError:
                self._stream.write(text.encode("ascii", "backslashreplace").decode())
            if hasattr(self._stream, "flush"):
                self._stream.flush()
        except Exception as error:
            self.fault = error
            if isinstance(error, OSError):
                _discard_buffer(self._stream)
            if self._name:
                warn_of_lost_log(self._name, error)


def warn_of_lost_log(name: str, error: Exception) -> None:
    reason = str(getattr(error, "strerror", None) or error).rstrip(".")
    logger.warning("Cannot write the log to %s (%s). The work goes on without it.", name, reason)


def print_error(line: str) -> None:
    """Print a line on the standard error stream, if that can be done."""
    Outlet(sys.stderr).write(line + "\n")


@contextmanager
def whole_standard_streams() -> Iterator[None]:
    """Stand in for a stdout or stderr that has no `flush`, which Pyomo's solvers call."""
    streams = {name: getattr(sys, name) for name in ("stdout", "stderr")}
    stand_ins = {
        name: _Flushable(one) for name, one in streams.items() if not hasattr(one, "flush")
    }
    for name, stand_in in stand_ins.items():
        setattr(sys, name, stand_in)
    try:
        yield
    finally:
        for name, stand_in in stand_ins.items():
            if getattr(sys, name) is stand_in:
                setattr(sys, name, streams[name])


class _Flushable(io.TextIOBase):
    def __init__(self, stream: Any) -> None:
        self._outlet = Outlet(stream)

    def write(self, text: str) -> int:
        self._outlet.write(text)
        return len(text)


def _discard_buffer(stream: Any) -> None:
    """Drop what a stream could not write, or Python would fail on it again when it exits."""
    with suppress(Exception), ExitStack() as exits:
        descriptor = stream.fileno()
        inheritable, saved = os.get_inheritable(descriptor), os.dup(descriptor)
        exits.callback(os.close, saved)
        exits.callback(os.dup2, saved, descriptor, inheritable)
        with open(os.devnull, "wb") as void:
            os.dup2(void.fileno(), descriptor)
        stream.flush()


class _LastResort(logging.Handler):
    """Prints warnings that no other handler takes. Python's own raises if stderr is closed."""

    def emit(self, record: logging.LogRecord) -> None:
        inherited = logger.propagate and logging.root.handlers
        if logging.lastResort is not None and not inherited and logger.handlers == [self]:
            print_error(self.format(record))


logger.addHandler(_LastResort(logging.WARNING))
