"""A second Python process, for work that must be able to stop at once.

It runs this file as its script, so it imports neither the user's program nor Pyomo. It ends when
its parent does, however that ends, and a terminal's Ctrl-C does not reach it.
"""

from __future__ import annotations

import ctypes
import importlib
import os
import pickle
import signal
import subprocess
import sys
import threading
import types
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import IO, Any

_PR_SET_PDEATHSIG = 1
#: Seconds to wait for each thread of a line whose process has been killed.
_PATIENCE = 1.0


class Gone(Exception):
    """The process has ended, or could not begin."""


class Line:
    """One end of a connection. Neither end ever waits for the other to listen."""

    def __init__(self, incoming: IO[bytes], outgoing: IO[bytes]) -> None:
        self._received: SimpleQueue[Any] = SimpleQueue()
        self._unsent: SimpleQueue[Any] = SimpleQueue()
        self._reader, self._writer = (
            threading.Thread(target=work, args=[stream], name="isparse-line", daemon=True)
            for work, stream in ((self._read, incoming), (self._write, outgoing))
        )
        self._reader.start()
        self._writer.start()

    def send(self, message: Any) -> None:
        self._unsent.put(message)

    def receive(self, seconds: float | None = None) -> Any:
        """The next message, or None if there is none within `seconds`.

        On Windows, Ctrl-C does not end this wait, so a parent should give a short limit.
        """
        try:
            message = self._received.get(timeout=seconds)
        except Empty:
            return None
        if message is Gone:
            self._received.put(Gone)
            raise Gone
        return message

    def _read(self, stream: IO[bytes]) -> None:
        with suppress(Exception), stream:  # a message may break off anywhere
            while True:
                self._take(pickle.load(stream))
        self._hung_up()

    def _take(self, message: Any) -> None:
        self._received.put(message)

    def _hung_up(self) -> None:
        self._received.put(Gone)

    def _write(self, stream: IO[bytes]) -> None:
        with suppress(OSError), stream:
            while (message := self._unsent.get()) is not Gone:
                _put(message, stream)

    def _finish_sending(self, seconds: float | None = None) -> None:
        self.send(Gone)
        self._writer.join(seconds)


class Child(Line):
    """Runs `function(line)`, which is a module-level function, and ends when that returns.

    On Linux it also ends with the thread that made it, so that thread must outlive its use.
    """

    def __init__(self, function: Callable[[Line], object]) -> None:
        python, environment = _python()
        try:
            self._process = subprocess.Popen(
                [python, __file__, function.__module__, function.__name__],
                env=environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                # On Windows it gets no console: a new one is a window, and ours passes on Ctrl-C.
                creationflags=getattr(subprocess, "DETACHED_PROCESS", 0),
            )
        except OSError as error:
            raise Gone from error
        self._lock = threading.RLock()
        self._ready = self._held = self._suspended = False
        #: On Windows, its `WindowsProcess`, from when it is ready until it is closed.
        self._interpreter: Any = None
        assert self._process.stdin and self._process.stdout
        super().__init__(self._process.stdout, self._process.stdin)
        self.send(sys.path)

    def hold(self, held: bool) -> None:
        """Take the processor from it, or give it back."""
        with self._lock:
            self._held = held
            if not self._ready or held == self._suspended:  # Windows counts suspensions
                return
            self._suspended = held
            if sys.platform != "win32":
                self._process.send_signal(signal.SIGSTOP if held else signal.SIGCONT)
            elif self._interpreter is not None:
                self._interpreter.hold(held)

    def _take(self, message: Any) -> None:
        """Its first message is its process id. From then on it ends with us even if it is held."""
        if self._ready:
            super()._take(message)
            return
        with self._lock:
            if sys.platform == "win32" and self._process.poll() is None:
                from pyomo_isparse.windows import WindowsProcess

                with suppress(OSError):  # then it is never held, lest it stay behind
                    self._interpreter = WindowsProcess(message)
            self._ready = True
            self.hold(self._held)

    def close(self) -> None:
        with self._lock:
            self._process.kill()
            self._process.wait()
            if self._interpreter is not None:
                self._interpreter.kill()
                self._interpreter = None
        # These end at once, unless a stray process has inherited the pipes.
        self._finish_sending(_PATIENCE)
        self._reader.join(_PATIENCE)
        self._hung_up()


class _Inside(Line):
    def _hung_up(self) -> None:
        os._exit(0)


def _python() -> tuple[str, dict[str, str] | None]:
    """The interpreter to start, and its environment variables if they are not ours."""
    # Where an application has frozen or embedded Python, the executable is the application.
    if (
        getattr(sys, "frozen", False)
        or "python" not in os.path.basename(sys.executable or "").lower()
    ):
        raise Gone
    # On Windows a virtual environment's python.exe only launches the interpreter, and leaves it
    # behind if it is killed just then. It is bypassed in the way that `multiprocessing` does it.
    base = getattr(sys, "_base_executable", sys.executable)
    if sys.platform == "win32" and base != sys.executable:
        return base, {**os.environ, "__PYVENV_LAUNCHER__": sys.executable}
    return sys.executable, None


def _put(message: Any, stream: IO[bytes]) -> None:
    pickle.dump(message, stream, pickle.HIGHEST_PROTOCOL)
    stream.flush()


def _main(module: str, name: str) -> None:
    # The pipes leave the standard streams. What a library prints is no message, and on Windows a
    # library that inspects stdin as it loads hangs while a thread reads it (numpy/numpy#24290).
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(nowhere, 1)
    # A process that is held cannot notice that its line is dead. Unix hangs it up if it has a
    # group of its own, which also keeps Ctrl-C from it. In a container that can fail, so Linux is
    # asked outright. On Windows the parent sees to it.
    if sys.platform != "win32":
        os.setpgid(0, 0)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    _put(os.getpid(), outgoing)
    # The line begins last, because unpickling a message imports the modules of its classes.
    sys.path[:] = pickle.load(incoming)
    package = sys.modules["pyomo_isparse"] = types.ModuleType("pyomo_isparse")
    package.__path__ = [os.path.dirname(__file__)]
    function = getattr(importlib.import_module(module), name)
    line = _Inside(incoming, outgoing)
    try:
        function(line)
    finally:
        line._finish_sending()
        os._exit(0)


if __name__ == "__main__":
    _main(*sys.argv[1:])
