import json

import pytest

from examples.generation_expansion import expansion
from examples.hydrothermal import hydrothermal
from pyomo_isparse import solve_stages
from tests.parallel.launching import launch, needs_mpi


@needs_mpi
def test_all_ranks_work_on_a_policy_and_get_it(tmp_path):
    code, _, errors = launch(2, "-m", "tests.parallel.stages", folder=tmp_path)
    assert code == 0, errors
    (first, _), (second, solves) = (
        json.loads((tmp_path / f"rank{rank}.json").read_text()) for rank in (0, 1)
    )
    assert first == second and solves > 500 and "'gone' is missing" in first["refused"]
    for name, given in ("linear", hydrothermal(4, 8, 2)), ("integer", expansion(3, 3, 4)):
        alone = solve_stages(*given)
        assert first[name][:2] == ["optimal", pytest.approx(alone.bound, rel=1e-4)]
        assert first[name][2] == pytest.approx(alone.simulate(50)["cost"].sum(), rel=0.02)
