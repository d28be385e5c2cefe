"""Skips for tests whose reference needs a newer Pyomo than the package does."""

import pytest
from pyomo.core import Objective
from pyomo.version import version_info


def need_pyomo(version, purpose):
    if version_info[:3] < tuple(map(int, version.split("."))):
        pytest.skip(f"needs Pyomo {version} {purpose}")


def need_highs_for(model):
    """Skip if Pyomo's interface to HiGHS cannot take the objective of `model`."""
    objective = next(model.component_data_objects(Objective, active=True))
    if objective.polynomial_degree() == 2:
        need_pyomo("6.9.3", "to give HiGHS a quadratic objective")
