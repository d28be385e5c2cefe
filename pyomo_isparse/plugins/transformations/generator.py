"""`CutGenerator`: the Pyomo block that adds cuts to a master problem."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from pyomo.core import ConstraintList
from pyomo.core.base.block import ScalarBlock

from pyomo_isparse.core.tolerances import FEASIBILITY
from pyomo_isparse.errors import ModelError
from pyomo_isparse.plugins.config import Settings, as_options, for_one_solve, new_config
from pyomo_isparse.reporting.report import Report

if TYPE_CHECKING:
    from pyomo_isparse.plugins.transformations.subproblems import Subproblems
    from pyomo_isparse.plugins.transformations.transformed import TransformedModel

logger = logging.getLogger("pyomo_isparse")


class CutGenerator(ScalarBlock):
    """Separates a master's current point, and holds the resulting constraints in `cuts`.

    The transformations leave one at `model.isparse`. For a master of your own, add one to it and
    call `set_input` and `add_subproblem`. The keywords are the solver's options.
    """

    def __init__(self, *, name: str | None = None, doc: str | None = None, **options: Any) -> None:
        super().__init__(name=name, doc=doc)
        self._rewriting: TransformedModel | None = None
        self._subproblems: Subproblems | None = None
        self._warned_of: str | None = None
        self._settings = Settings(as_options(for_one_solve(new_config(), options)))
        #: The root that a transformation ran.
        self.report: Report | None = None

    @property
    def active(self) -> bool:
        """False while the cuts that strengthen a model are out of date.

        Every solver and writer asks this of each block, so none of them sees a stale cut.
        """
        rewriting = self.__dict__.get("_rewriting")
        if not self._active or rewriting is None or rewriting.switched_off:
            return self._active
        if self.parent_block() is None or not rewriting.master.estimates:
            return True
        change = rewriting.invalidity()
        if change is not None and change != self._warned_of:
            logger.warning(
                f"The cuts in '{self.name}' are switched off, because {change} since they were "
                "made. The model is solved without them until the transformation is applied again."
            )
        self._warned_of = change
        return change is None

    def generate_cut(self) -> list[Any]:
        """Add the cuts that the master's current values violate, and return those constraints.

        An empty list at an integer point means that the master's estimates there are right.
        """
        return self._source().separate()

    def load_recourse(self) -> None:
        """Solve the blocks at the master's current values, and set their variables."""
        self._source().load_recourse()

    def set_input(
        self, root_vars: Iterable[Any], tol: float = FEASIBILITY, comm: Any = None
    ) -> None:
        """Start afresh with the master's variables that the subproblems depend on.

        A cut is added when it raises an estimate by more than `tol`. `comm` is accepted for
        programs written for `pyomo.contrib.benders`; each process solves every subproblem.
        """
        from pyomo_isparse.plugins.transformations.subproblems import Subproblems

        if self._rewriting is not None:
            raise ModelError(
                f"'{self.name}' belongs to a transformation. Add a CutGenerator of your own."
            )
        rows = ConstraintList()
        self._subproblems = Subproblems(root_vars, tol, rows, self._settings)
        self.del_component("cuts")
        self.cuts = rows

    def add_subproblem(
        self,
        subproblem_fn: Callable[..., tuple[Any, Mapping[Any, Any]]],
        subproblem_fn_kwargs: Mapping[str, Any],
        root_eta: Any,
        subproblem_solver: Any = None,
        relax_subproblem_cons: bool = False,
    ) -> None:
        """Add the subproblem whose optimum the master's variable `root_eta` estimates.

        `subproblem_fn(**subproblem_fn_kwargs)` returns a model to minimise, and a ComponentMap
        from the master's variables to their copies in it. The last two arguments are accepted for
        programs written for `pyomo.contrib.benders`: the option `block_solver` picks the solver,
        and an infeasible subproblem always gives a feasibility cut.
        """
        if self._subproblems is None:
            raise ModelError(f"Call set_input() on '{self.name}' before add_subproblem().")
        model, copies = subproblem_fn(**subproblem_fn_kwargs)
        self._subproblems.add(model, copies, root_eta)

    @property
    def subproblems(self) -> list[Any]:
        """The models that `add_subproblem` has built."""
        return [] if self._subproblems is None else [part.model for part in self._subproblems.parts]

    def global_num_subproblems(self) -> int:
        return len(self.subproblems)

    local_num_subproblems = global_num_subproblems

    def _source(self) -> TransformedModel | Subproblems:
        source = self._rewriting or self._subproblems
        if source is None or self.parent_block() is None:
            raise ModelError(
                f"The CutGenerator '{self.name}' has no blocks, or is not part of a model. Add it "
                "to the master and call set_input() and add_subproblem(), or apply "
                "TransformationFactory('isparse.benders') and use the generator that it adds."
            )
        return source
