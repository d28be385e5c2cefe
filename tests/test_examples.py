import pytest

from tests.scripts import ROOT, run_script


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example_runs(script, tmp_path):
    assert run_script(script, tmp_path).strip()
