"""Look at other processes. On Linux psutil is not a requirement, so /proc is read."""

import sys
import time
from contextlib import suppress
from pathlib import Path

if sys.platform != "linux":
    import psutil

#: A process that takes longer than this many seconds to answer, or to end, fails its test.
PATIENCE = 120


def children(parent):
    if sys.platform != "linux":  # with those of a virtual environment's launcher
        return [child.pid for child in psutil.Process(parent).children(recursive=True)]
    found = []
    for task in Path(f"/proc/{parent}/task").iterdir():
        with suppress(FileNotFoundError, ProcessLookupError):  # a thread may end meanwhile
            found += map(int, (task / "children").read_text().split())
    return found


def is_alive(pid):
    if sys.platform != "linux":
        return psutil.pid_exists(pid)
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def ends(pid):
    deadline = time.monotonic() + PATIENCE
    while is_alive(pid) and time.monotonic() < deadline:
        time.sleep(0.05)
    return not is_alive(pid)
