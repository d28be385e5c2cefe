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


def console():
    """The processes that a Ctrl-C for this one would reach, or on Unix their group."""
    if sys.platform != "win32":
        return {os.getpgrp()}
    import ctypes

    processes = (ctypes.c_ulong * 64)()
    return set(processes[: ctypes.WinDLL("kernel32").GetConsoleProcessList(processes, 64)])


def tell_console(line):
    line.send((os.getpid(), console()))
    line.receive()


def tell_prefix(line):
    line.send((os.getppid(), sys.prefix))


def crash(line):
    line.send("last words")
    raise ValueError
