"""What tests/test_child.py has a child process do. This file imports little, to start quickly."""

import os
import stat
import sys


def echo(line):
    line.send(os.getpid())
    while True:
        line.send(line.receive())


def use_the_standard_streams(line):
    print("no message", flush=True)
    os.write(1, b"nor this")
    line.send((sys.stdin.read(), stat.S_ISFIFO(os.fstat(0).st_mode)))


def tell_console(line):
    """The processes that a Ctrl-C for this one would reach, or else their group."""
    if sys.platform != "win32":
        line.send([os.getpgrp()])
        return
    import ctypes

    processes = (ctypes.c_ulong * 64)()
    line.send(processes[: ctypes.WinDLL("kernel32").GetConsoleProcessList(processes, 64)])


def crash(line):
    line.send("last words")
    raise ValueError
