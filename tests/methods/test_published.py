"""Public instances against their reference values."""

import pyomo.environ as pyo
import pytest

import pyomo_isparse
from benchmarks import catalog


@pytest.mark.parametrize("name", ["lla-150-12-0.2", "ratios-350-12-0.2", "cap101"])
def test_the_papers_instances(name, instances, unraced):
    solver = pyo.SolverFactory("isparse")
    solver.solve(catalog.build(name, data=instances))
    assert (solver.report.status, solver.report.method) == ("optimal", "benders")
    assert solver.report.objective == pytest.approx(catalog.reference(name), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "value"), [("farmer", -108390), ("sslp_5_25_50", -121.6), ("sslp_15_45_5", -262.4)]
)
def test_smps_instances(name, value, instances):
    solver = pyo.SolverFactory("isparse")
    solver.solve(pyomo_isparse.read_smps(instances / "SMPS" / f"{name}.cor"))
    assert solver.report.status == "optimal"
    assert solver.report.objective == pytest.approx(value, rel=1e-4)
