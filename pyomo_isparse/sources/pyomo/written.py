"""A model as it is written, for comparing one scenario with another.

A reading for a solve drops what has no effect, and that differs from scenario to scenario. Here
every row stays, a fixed variable is a column with equal bounds, and an unused one keeps its bounds.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pyomo.core import Constraint
from scipy.sparse import csr_array

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.model import Model
from pyomo_isparse.errors import ModelError
from pyomo_isparse.sources.pyomo.columns import read_limits
from pyomo_isparse.structure.extensive import NO_COLUMN, Domains, extensive_of
from pyomo_isparse.structure.nonlinear import sort_terms


def as_written(model: Model, clock: Clock) -> Model:
    """A model from `flatten`, with all its variables' bounds, and a Hessian for its quadratic cost.

    Formulas in binaries are left out of the cost, and so are other convex terms, in rows too.
    """
    given, count = model.program, len(model.columns)
    cost, constant, hessian, kept = given.cost, 0.0, None, np.arange(count)
    model.check()
    try:
        domains = Domains.of(*read_limits(model.columns, kept, clock))
    except ModelError:  # a variable that the model does not use need not make sense
        kept = kept[model.used]
        domains = Domains.of(*read_limits(model.columns, kept, clock))
    if model.terms:
        extensive = extensive_of(model, clock)
        nonlinear = sort_terms(extensive, clock)
        free = np.flatnonzero(extensive.column_of != NO_COLUMN)
        places = free, extensive.column_of[free]
        spread = csr_array((np.ones(len(free)), places), (count, len(extensive.kept)))
        cost, constant = cost + spread @ nonlinear.cost, nonlinear.constant
        if len(nonlinear.quadratic.values):
            hessian = csr_array(spread @ nonlinear.quadratic.hessian() @ spread.T)[kept][:, kept]
    # `Constraint.Feasible` stands for a row whose sides are not known.
    stated = np.flatnonzero([row.expr is not Constraint.Feasible for row in model.rows])
    matrix = given.matrix[stated][:, kept]
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    limited = replace(given, lower=domains.lower, upper=domains.upper, integer=domains.integer)
    program = replace(limited.part(kept, stated, matrix), cost=cost[kept], hessian=hessian)
    labels = [model.columns[j] for j in kept.tolist()], [model.rows[i] for i in stated.tolist()]
    return Model(program, *labels, model.offset + constant, model.sense)
