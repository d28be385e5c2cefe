"""A second Python process, for work that must be able to stop at once.

It runs this file as its script, so it imports neither the user's program nor Pyomo. It ends when
its parent does, however that ends.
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
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import IO, Any

_PR_SET_PDEATHSIG = 1


class Gone(Exception):
    """The process has ended, or could not begin."""


class Line:
    """One end of a connection. Neither end ever waits for the other to listen."""

    def __init__(self, incoming: IO[bytes], outgoing: IO[bytes]) -> None:
        self._received: SimpleQueue[Any] = SimpleQueue()
        self._unsent: SimpleQueue[Any] = SimpleQueue()
        self._threads = [
            threading.Thread(target=work, args=[stream], name="isparse-line", daemon=True)
            for work, stream in ((self._read, incoming), (self._write, outgoing))
        ]
        for thread in self._threads:
            thread.start()

    def send(self, message: Any) -> None:
        self._unsent.put(message)

    def receive(self, seconds: float | None = None) -> Any:
        """The next message, or None if there is none within `seconds`."""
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
                pickle.dump(message, stream, pickle.HIGHEST_PROTOCOL)
                stream.flush()


class Child(Line):
    """Runs `function(line)`, which is a module-level function of this package."""

    def __init__(self, function: Any) -> None:
        if getattr(sys, "frozen", False) or not sys.executable:
            raise Gone
        try:
            self._process = subprocess.Popen(
                [sys.executable, __file__, function.__module__, function.__name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
            )
        except OSError as error:
            raise Gone from error
        self._ready, self._held, self._lock = False, False, threading.RLock()
        assert self._process.stdin and self._process.stdout
        super().__init__(self._process.stdout, self._process.stdin)
        self.send(sys.path)

    def hold(self, held: bool) -> None:
        """Take the processor from it, or give it back, where the system can."""
        with self._lock:
            self._held = held
            if self._ready and hasattr(signal, "SIGSTOP"):
                self._process.send_signal(signal.SIGSTOP if held else signal.SIGCONT)

    def _take(self, message: Any) -> None:
        """Its first message says that it will now end with its parent even while it is held."""
        if self._ready:
            super()._take(message)
        else:
            with self._lock:
                self._ready = True
                self.hold(self._held)

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self.send(Gone)
        for thread in self._threads:
            thread.join()


class _Inside(Line):
    def _hung_up(self) -> None:
        os._exit(0)


def _main(module: str, function: str) -> None:
    outgoing = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints is no message
    # A process that is held cannot notice that its line is dead. The system hangs it up if it has
    # a group of its own, which also keeps a terminal's Ctrl-C for the parent.
    if hasattr(os, "setpgid"):
        os.setpgid(0, 0)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    line = _Inside(sys.stdin.buffer, outgoing)
    line.send("ready")
    package = sys.modules["pyomo_isparse"] = types.ModuleType("pyomo_isparse")
    package.__path__ = [os.path.dirname(__file__)]
    sys.path[:] = line.receive()
    getattr(importlib.import_module(module), function)(line)


if __name__ == "__main__":
    _main(*sys.argv[1:])
