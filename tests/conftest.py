import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from pyomo_isparse.core import effort

_COMPILE = "from pyomo_isparse.kernels.precompile import compile_all; compile_all(len)"

# The tests run compiled code, however small their models.
effort.LOADING = effort.COMPILING = 0.0


def pytest_addoption(parser):
    parser.addoption("--no-precompile", action="store_true", help="compile kernels only on demand")


def pytest_sessionstart(session):
    """Fill the kernel cache, so that what a test runs does not depend on it."""
    is_worker = hasattr(session.config, "workerinput")  # of xdist, whose parent has done this
    if not is_worker and not session.config.getoption("no_precompile"):
        subprocess.run([sys.executable, "-c", _COMPILE], cwd=Path(__file__).parents[1], check=True)


def pytest_collection_modifyitems(items):
    """The pages and the examples take longest, so they go first and no worker ends alone."""
    items.sort(key=lambda item: item.path.name not in ("test_docs.py", "test_examples.py"))


@pytest.fixture(scope="session")
def instances():
    """The public instances: $ISPARSE_INSTANCES, or shared/instances beside the checkout."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "instances"
    folder = Path(os.environ.get("ISPARSE_INSTANCES", beside))
    if not folder.is_dir():
        pytest.skip("the public instances are absent; set ISPARSE_INSTANCES to their folder")
    return folder


@pytest.fixture(autouse=True)
def _ctrl_c_works():
    """A process that was started in the background ignores SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def unraced(monkeypatch):
    """No race, for a long test of what the decomposition does: HiGHS might end it at any point."""
    monkeypatch.setattr("pyomo_isparse.methods.plan.races", lambda *_: False)


@pytest.fixture
def racing(monkeypatch):
    """The race begins at once."""
    monkeypatch.setattr("pyomo_isparse.methods.whole.race._HEAD_START", 0.0)
