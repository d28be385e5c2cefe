"""Cuts one whole model into its scenarios, given each component's home: its Block or index.

A solve's blocks will not do for this. A solve moves a scenario's row to the first stage once its
second-stage terms are zero, and joins the bounds of copies, which all scenarios would then bear.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Expression, Objective, Var
from pyomo.core.expr import replace_expressions
from pyomo.repn import generate_standard_repn
from scipy.sparse import csr_array

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.holding import touching
from pyomo_isparse.core.problem import Flags, Floats, Ints, Program, entry_rows
from pyomo_isparse.errors import ModelError
from pyomo_isparse.sources.pyomo.flattening import flatten
from pyomo_isparse.sources.pyomo.reading import Reading
from pyomo_isparse.sources.pyomo.scenario import stated_probability
from pyomo_isparse.sources.pyomo.walker import Walker
from pyomo_isparse.sources.pyomo.written import as_written
from pyomo_isparse.structure.extensive import copy_rows
from pyomo_isparse.structure.graphs import connect
from pyomo_isparse.studies.layouts import OUTSIDE, Layout
from pyomo_isparse.studies.matching import ranked_names
from pyomo_isparse.studies.tables import NamedProgram, curved_columns


class Carving:
    """Assigns each row and each cost of a whole model to one scenario, or to all alike."""

    def __init__(
        self, model: Any, layout: Layout, reading: Reading, labels: Mapping[int, str]
    ) -> None:
        """`labels` has the names of first-stage variables by their `id`, where Pyomo's won't do."""
        written = as_written(flatten(model, Clock()).model, Clock())
        self._whole, self._variables, self._constraints = (
            written.program,
            written.columns,
            written.rows,
        )
        self._layout, self._homes, self._sense = layout, layout.blocks, reading.problem.sense
        self._column_homes = layout.scenarios_of(self._variables)
        self._row_homes = layout.scenarios_of(self._constraints)
        self._ties = self._find_ties()
        self._leaders = self._find_leaders()
        shared, self._column_owners, self._row_owners = self._find_stages(reading)
        self._first = np.unique(self._leaders[shared])
        #: All first-stage columns, copies included; `_first` has one for each variable.
        self._members = np.flatnonzero(shared)
        #: The names of the first-stage variables.
        self.shared = tuple(
            labels.get(id(self._variables[j])) or self._variables[j].name for j in self._first
        )
        self._payers = self._find_payers(shared)
        #: The factor that the objective puts on each scenario's cost, where that is one Expression.
        self.factors: list[float | None] = []
        self._stated = self._read_named_costs(model, reading.objective)
        self._common = np.append(self._whole.cost * (self._payers == OUTSIDE), written.offset)
        self._common -= self._stated.sum(axis=0)
        copies = np.bincount(self._leaders[shared & (self._column_homes != OUTSIDE)])
        self._staged = any(len(getattr(h, "_mpisppy_node_list", ())) > 1 for h in self._homes)
        self._staged &= bool(((copies > 0) & (copies < len(self._homes))).any())
        self.assumptions = self._check_joining_rows()

    def own_costs(self) -> list[Floats]:
        """For each scenario, the objective's coefficients on its own variables."""
        costs, order = self._whole.cost, np.argsort(self._payers, kind="stable")
        starts = np.searchsorted(self._payers[order], np.arange(len(self._homes)))
        return np.split(costs[order], starts)[1:]

    def scenario(self, k: int, weight: float) -> tuple[NamedProgram, float]:
        """Scenario k at its full cost, with the first stage's columns first; and its constant."""
        whole, width = self._whole, len(self._first)
        rows = np.flatnonzero(np.isin(self._row_owners, (k, OUTSIDE)) & ~self._ties)
        matrix = whole.matrix[rows]
        cost = self._common + self._stated[[k]].toarray()[0] / weight
        cost[:-1] += whole.cost * (self._payers == k) / weight
        # Fixed variables outside the Blocks go with each scenario that uses them.
        mine = self._column_owners == k
        mine[matrix.indices] = True
        mine[self._members] = False
        own = np.flatnonzero(mine)
        sources = np.append(self._members, own)
        places = np.searchsorted(self._first, self._leaders[self._members])
        targets = np.append(places, width + np.arange(len(own)))
        gather = csr_array(
            (np.ones(len(sources)), (sources, targets)), (len(mine), width + len(own))
        )
        idle = (whole.lower == whole.upper) & (self._payers == OUTSIDE)
        idle[sources] = False
        offset = cost[-1] + cost[:-1][idle] @ whole.lower[idle]
        matrix = csr_array(matrix @ gather)
        matrix.eliminate_zeros()
        lower, upper, integer = self._domains(k, places)
        program = Program(
            cost[:-1] @ gather,
            np.append(lower, whole.lower[own]),
            np.append(upper, whole.upper[own]),
            np.append(integer, whole.integer[own]),
            matrix.sorted_indices(),
            whole.row_lower[rows],
            whole.row_upper[rows],
        )
        if whole.hessian is not None:
            program = replace(program, hessian=self._hessian(k, weight, gather))
        columns = self._names(self._variables, own, self._column_homes, self._column_owners, k)
        named = self._names(self._constraints, rows, self._row_homes, self._row_owners, k)
        obstacle = "the model has more than two stages" if self._staged else ""
        return NamedProgram(program, self.shared + columns, named, obstacle=obstacle), float(offset)

    def _find_ties(self) -> Flags:
        """The rows that make a variable of one scenario a copy of a variable elsewhere."""
        whole, matrix, homes = self._whole, self._whole.matrix, self._column_homes
        ties, outward = np.zeros(len(whole.row_lower), bool), defaultdict(list)
        for row in copy_rows(matrix, whole).tolist():
            pair = matrix.indices[matrix.indptr[row] :][:2]
            low, high = sorted(pair, key=homes.__getitem__)
            if homes[low] != homes[high] and homes[low] != OUTSIDE:
                ties[row] = True
            elif homes[low] != homes[high] and not self._variables[low].fixed:
                (name,) = self._layout.starred(homes[high], [self._variables[high]])
                outward[low, name].append(row)
        # A row that says `sent == size` in some scenarios only is an ordinary one.
        for alike in outward.values():
            ties[alike] = len(alike) >= len(self._homes)
        return ties

    def _check_joining_rows(self) -> list[str]:
        """The assumption made for a row, such as a limit on a mean, that joins scenarios."""
        matrix, count = self._whole.matrix, len(self._ties)
        homes, rows = self._column_homes[matrix.indices], entry_rows(matrix)
        highest = np.full(count, OUTSIDE)
        np.maximum.at(highest, rows, homes)
        joining = rows[(homes != OUTSIDE) & (homes != highest[rows]) & ~self._ties[rows]]
        if not len(joining):
            return []
        words = f"The row '{self._constraints[joining[0]].name}' joins several scenarios"
        if not self._whole.cost[self._payers != OUTSIDE].any() and not self._stated.data.any():
            raise ModelError(
                f"{words}, so that none has a cost of its own. Write each scenario's cost into the "
                "objective itself, and leave out limits on expectations."
            )
        return [f"{words}, so its variables count as decided before the scenario is known."]

    def _find_leaders(self) -> Ints:
        """For each column, the copy that stands for it: one outside the scenarios, or the first."""
        pairs = self._whole.matrix[np.flatnonzero(self._ties)].indices
        classes = connect(pairs[::2], pairs[1::2], len(self._variables))
        order = np.argsort(self._column_homes, kind="stable")
        return order[np.unique(classes[order], return_index=True)[1]][classes]

    def _find_stages(self, reading: Reading) -> tuple[Flags, Ints, Ints]:
        """Which columns are first-stage, and the scenario of each other column and of each row.

        Members of an indexed variable outside the Blocks may be second-stage, as `m.buy[s]` is.
        """
        whole, homes, first = self._whole, self._column_homes, reading.first_positions()
        rows, columns = entry_rows(whole.matrix), whole.matrix.indices
        outside = homes == OUTSIDE
        fixed = outside & np.array([variable.fixed for variable in self._variables], bool)
        early = {id(variable.parent_component()) for variable in first}
        shared = np.bincount(self._leaders)[self._leaders] > 1
        used = (whole.cost != 0) | curved_columns(whole)
        used[columns] = True
        for j in np.flatnonzero(outside & used & ~fixed).tolist():
            variable = self._variables[j]
            shared[j] |= id(variable.parent_component()) in early or variable.index() is None
        seeds = np.append(homes, self._row_homes)
        # A variable outside the scenarios belongs to the one that rows connect it with. The first
        # pass takes out those that connect several, and the second assigns the rest.
        for _ in range(2):
            own = ~(shared | fixed)[columns]
            parts = connect(columns[own], len(homes) + rows[own], len(seeds))
            low, high = np.full(len(seeds), len(self._homes)), np.full(len(seeds), OUTSIDE)
            inside = seeds != OUTSIDE
            np.minimum.at(low, parts[inside], seeds[inside])
            np.maximum.at(high, parts[inside], seeds[inside])
            owners = np.where(low == high, low, OUTSIDE)[parts]
            # What joins several scenarios, or belongs to none, is part of the first stage.
            joining = outside & used & ~fixed
            joining[columns[~outside[columns] & (homes[columns] != self._row_homes[rows])]] = True
            shared |= joining & (owners[: len(homes)] == OUTSIDE)
        return shared, np.where(shared, OUTSIDE, owners[: len(homes)]), owners[len(homes) :]

    def _find_payers(self, shared: Flags) -> Ints:
        """The scenario that bears each column's cost. A copy that bears all stands for all."""
        homes, whole = self._column_homes, self._whole
        copies = shared & (homes != OUTSIDE)
        costly = (whole.cost != 0) | curved_columns(whole)
        spread = np.bincount(self._leaders, copies & costly)[self._leaders] > 1
        spread |= hasattr(self._homes[0], "_mpisppy_probability")
        return np.where(copies & spread, homes, self._column_owners)

    def _read_named_costs(self, model: Any, objective: Any) -> csr_array:
        """For each scenario, the common costs and, last, the constant that its Expressions hold."""
        parts, marks = [], {}
        named = list(model.component_data_objects((Expression, Objective)))
        for k, part in zip(self._layout.scenarios_of(named).tolist(), named, strict=True):
            if k != OUTSIDE and part is not objective and part.expr is not None:
                marks[id(part)] = mark = Var()
                mark.construct()
                parts.append((k, part, mark))
        factors = _terms(replace_expressions(objective.expr, marks))[1]
        column_of = {id(variable): j for j, variable in enumerate(self._variables)}
        found: list[list[float]] = [[] for _ in self._homes]
        entries = [(0.0, 0, 0)]
        for k, part, mark in parts:
            if factor := factors.get(id(mark)):
                found[k].append(factor)
                constant, costs = _terms(part.expr)
                entries.append((factor * constant, k, len(column_of)))
                entries += [
                    (factor * cost, k, j)
                    for key, cost in costs.items()
                    if self._payers[j := column_of[key]] == OUTSIDE
                ]
        self.factors = [own[0] if len(set(own)) == 1 else None for own in found]
        # mpi-sppy copies a scenario's objective into its own, and turns the first off.
        total = sum(_chance(home) for home in self._homes)
        for k, home in enumerate(self._homes if total else ()):
            goals = list(home.component_data_objects(Objective))
            if not found[k] and len(goals) == 1 and not goals[0].active:
                constant = _terms(goals[0].expr)[0]
                entries.append((_chance(home) / total * constant, k, len(column_of)))
        values, *where = zip(*entries, strict=True)
        shape = len(self._homes), len(column_of) + 1
        return csr_array((self._sense * np.array(values), tuple(where)), shape)

    def _domains(self, k: int, places: Ints) -> tuple[Floats, Floats, Flags]:
        """The first stage's bounds and integrality in scenario k. `places` map copies to it."""
        whole, members, width = self._whole, self._members, len(self._first)
        seen = np.isin(self._column_homes[members], (k, OUTSIDE))
        seen |= np.bincount(places, seen, width)[places] == 0
        lower, upper = np.full(width, -np.inf), np.full(width, np.inf)
        np.maximum.at(lower, places[seen], whole.lower[members[seen]])
        np.minimum.at(upper, places[seen], whole.upper[members[seen]])
        integer = np.bincount(places, whole.integer[members], width) > 0
        return np.where(touching(lower, upper), upper, lower), upper, integer

    def _hessian(self, k: int, weight: float, gather: csr_array) -> csr_array | None:
        """Scenario k's quadratic cost. `gather` maps the model's columns to the scenario's."""
        assert self._whole.hessian is not None
        entries = self._whole.hessian.tocoo()
        payers = np.maximum(self._payers[entries.row], self._payers[entries.col])
        values = entries.data * ((payers == OUTSIDE) + (payers == k) / weight)
        own = csr_array((values, (entries.row, entries.col)), entries.shape)
        hessian = csr_array(gather.T @ own @ gather)
        hessian.eliminate_zeros()
        return hessian.sorted_indices() if hessian.nnz else None

    def _names(
        self, components: Sequence[Any], chosen: Ints, homes: Ints, owners: Ints, k: int
    ) -> tuple[str, ...]:
        """Names that are the same in all scenarios. A star stands for the scenario."""
        inside = chosen[homes[chosen] == k].tolist()
        adopted = chosen[(homes[chosen] != k) & (owners[chosen] == k)].tolist()
        own = self._layout.starred(k, [components[j] for j in inside])
        names = dict(zip(inside, own, strict=True))
        names |= zip(adopted, ranked_names([components[j] for j in adopted]), strict=True)
        return tuple(names.get(j) or components[j].name for j in chosen.tolist())


def _chance(home: Any) -> float:
    return (hasattr(home, "_mpisppy_probability") and stated_probability(home)) or 0.0


def _terms(expression: Any) -> tuple[float, dict[int, float]]:
    """The constant, and the linear coefficients by the `id` of their variables, fixed ones too."""
    walker, costs = Walker(), defaultdict[int, float](float)
    constant = walker.add(expression, 1.0)
    rest = generate_standard_repn(sum(term.factor * term.expression for term in walker.nonlinear))
    variables = (*walker.variables, *rest.linear_vars)
    for variable, cost in zip(variables, (*walker.coefficients, *rest.linear_coefs), strict=True):
        costs[id(variable)] += cost
    return constant + rest.constant, costs
