import re

import pytest

from tests.scripts import ROOT, run_script

SCRIPTS = sorted(set(ROOT.glob("examples/*.py")) - {PLAN := ROOT / "examples/energy_plan.py"})


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_example_runs(script, tmp_path):
    assert run_script(script, tmp_path).strip()


def test_oemof_and_pypsa_agree_on_one_plan(tmp_path):
    output = run_script(PLAN, tmp_path)
    one, other = ([*map(float, re.findall(r"\d[\d.e+]*", part))] for part in output.split("PyPSA:"))
    assert len(one) == 6 and one == pytest.approx(other, rel=0.05)
