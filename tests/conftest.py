import os
from pathlib import Path

import pytest

from pyomo_isparse import effort

# Whether kernels are in the cache must not change what a test runs.
effort.COLD, effort.LOADING, effort.COMPILING = effort.WARM, 0.0, 0.0


@pytest.fixture(scope="session")
def instances():
    """The public instances: $ISPARSE_INSTANCES, or shared/instances beside the checkout."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "instances"
    folder = Path(os.environ.get("ISPARSE_INSTANCES", beside))
    if not folder.is_dir():
        pytest.skip("the public instances are absent; set ISPARSE_INSTANCES to their folder")
    return folder


@pytest.fixture(autouse=True)
def _no_race(request, monkeypatch):
    """Who wins a race depends on the machine, so only the tests that ask for one get it."""
    if "racing" not in request.fixturenames:
        monkeypatch.setattr("pyomo_isparse.algorithm.plan.races", lambda *_: False)


@pytest.fixture
def racing(monkeypatch):
    """The race begins at once."""
    monkeypatch.setattr("pyomo_isparse.algorithm.whole.race._HEAD_START", 0.0)
