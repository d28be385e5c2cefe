"""The second process, and what the package asks of the system. `.ci/windows` runs these too."""

import os
import subprocess
import sys
import time
from contextlib import closing

import numpy as np
import pytest

from pyomo_isparse.child import Child, Gone
from pyomo_isparse.methods.whole import memory
from pyomo_isparse.parallel.threads import available_cores
from tests import errands
from tests.processes import PATIENCE, ends
from tests.scripts import ROOT


def test_large_messages_cross_whole():
    every_byte, numbers = bytes(range(256)) * 20_000, np.arange(1e6)
    with closing(Child(errands.echo)) as child:
        child.send(every_byte)
        child.send(numbers)
        child.receive(PATIENCE)
        assert child.receive(PATIENCE) == every_byte
        assert np.array_equal(child.receive(PATIENCE), numbers)


def test_the_child_is_in_our_environment_with_no_launcher_between():
    with closing(Child(errands.tell_prefix)) as child:
        assert child.receive(PATIENCE) == (os.getpid(), sys.prefix)


def test_the_standard_streams_are_not_the_line():
    with closing(Child(errands.use_the_standard_streams)) as child:
        assert child.receive(PATIENCE) == ("", False)


@pytest.mark.parametrize("from_the_start", [False, True])
def test_a_held_child_does_nothing_until_it_is_let_go(from_the_start):
    with closing(Child(errands.echo)) as child:
        child.hold(from_the_start)
        if not from_the_start:
            child.receive(PATIENCE)
        child.hold(True)
        child.hold(True)
        while child.receive(0.5) is not None or not child._ready:  # holding takes a moment
            pass
        child.send("hello")
        assert child.receive(0.5) is None
        child.hold(False)
        assert "hello" in (child.receive(PATIENCE) for _ in range(2))


def test_closing_ends_a_held_child():
    with closing(Child(errands.echo)) as child:
        pid = child.receive(PATIENCE)
        child.hold(True)
        child.send(bytes(10**6))  # more than a pipe holds
    assert ends(pid)
    child.hold(False)
    child.close()
    with pytest.raises(Gone):
        child.receive(PATIENCE)


@pytest.mark.parametrize("seconds", [0, 0.01, 0.03, 0.1])
def test_a_child_can_be_closed_as_it_starts(seconds):
    with closing(Child(errands.echo)) as child:
        child.hold(True)
        time.sleep(seconds)
    with pytest.raises(Gone):
        while child.receive(PATIENCE):
            pass


def test_a_crash_is_noticed_after_the_last_message():
    with closing(Child(errands.crash)) as child:
        assert child.receive(PATIENCE) == "last words"
        with pytest.raises(Gone):
            child.receive(PATIENCE)
        child.hold(True)


PARENT = """
import os, signal, time
from pyomo_isparse.child import Child
from tests import errands
child = Child(errands.tell_console)
pid, reached = child.receive()
print(pid, bool(reached & errands.console()), flush=True)
child.hold(True)
time.sleep(0.2)
os.kill(os.getpid(), signal.SIGTERM)
"""


def test_a_child_is_safe_from_ctrl_c_and_ends_with_a_killed_parent_while_held():
    console = getattr(subprocess, "CREATE_NO_WINDOW", 0)
    command = [sys.executable, "-c", PARENT]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, creationflags=console)
    pid, shares_console = done.stdout.split()
    assert done.returncode and ends(int(pid))
    assert shares_console == b"False"


def test_an_application_that_embeds_python_is_not_started_again(monkeypatch):
    monkeypatch.setattr(sys, "executable", "C:/Program Files/QGIS/bin/qgis-bin.exe")
    monkeypatch.setattr(subprocess, "Popen", None)
    with pytest.raises(Gone):
        Child(errands.echo)


def test_the_free_memory_is_known():
    assert 2**20 < memory.available() < 2**50


@pytest.mark.skipif(sys.platform == "darwin", reason="macOS cannot restrict a process to cores")
def test_only_the_allowed_cores_are_counted():
    if sys.platform == "win32":
        import psutil

        restrict = psutil.Process().cpu_affinity
        allowed = restrict()
    else:
        allowed, restrict = list(os.sched_getaffinity(0)), lambda c: os.sched_setaffinity(0, c)
    restrict(allowed[:1])
    try:
        assert available_cores() == 1
    finally:
        restrict(allowed)
    assert available_cores() == len(allowed)
