import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def instances():
    """The public instances: $ISPARSE_INSTANCES, or shared/instances beside the checkout."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "instances"
    folder = Path(os.environ.get("ISPARSE_INSTANCES", beside))
    if not folder.is_dir():
        pytest.skip("the public instances are absent; set ISPARSE_INSTANCES to their folder")
    return folder
