"""HiGHS refuses another number of threads while its scheduler lives, so no call may leave one."""

import os

import highspy
import pyomo.environ as pyo
import pytest

import pyomo_isparse
from pyomo_isparse.backends.highs import release_threads
from tests.plugins.models import facilities


def with_duals(model):
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("isparse").solve(model)


def infeasible(model):
    model.never = pyo.Constraint(expr=sum(model.x.values()) <= -1)
    pyo.SolverFactory("isparse").solve(model)


def separated(model):
    pyo.TransformationFactory("isparse.benders").apply_to(model)
    for variable in model.component_data_objects(pyo.Var):
        variable.set_value(0, skip_validation=True)
    generators = model.component_objects(pyo.Block)
    next(b for b in generators if isinstance(b, pyomo_isparse.CutGenerator)).generate_cut()


@pytest.mark.parametrize("use", [with_duals, infeasible, separated, pyomo_isparse.inspect])
def test_the_users_highs_takes_any_number_of_threads_afterwards(use):
    use(facilities())
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", os.cpu_count() + 1)
    try:
        assert highs.run() == highspy.HighsStatus.kOk
    finally:
        release_threads()
