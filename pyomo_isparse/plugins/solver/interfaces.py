"""The solver "isparse", for `pyomo.contrib.solver` and for `pyomo.environ.SolverFactory`."""

from __future__ import annotations

import datetime
import time
from collections.abc import Iterable
from typing import Any

from pyomo.opt import SolverFactory as LegacySolverFactory
from pyomo.opt import SolverResults

from pyomo_isparse.core.problem import Status
from pyomo_isparse.errors import OptionError
from pyomo_isparse.methods.warm_start import WarmStart
from pyomo_isparse.plugins.config import (
    OptionsView,
    as_options,
    configure,
    for_one_solve,
    new_config,
)
from pyomo_isparse.plugins.lifting import generators_in
from pyomo_isparse.plugins.pipeline import solve_model
from pyomo_isparse.plugins.solver.results import Loader, legacy_results, new_results
from pyomo_isparse.pyomo_versions import (
    SOLVER_CONFIG,
    Availability,
    LegacySolverWrapper,
    NoOptimalSolutionError,
    Results,
    SolverBase,
    SolverFactory,
    error,
)
from pyomo_isparse.reporting.report import Report

VERSION = (0, 1, 0)


class Isparse(SolverBase):
    """Solves a block-structured model by Benders decomposition with I-sparse cuts."""

    CONFIG = new_config()
    name = "isparse"

    def __init__(self, **keywords: Any) -> None:
        self.name = keywords.pop("name", self.name)
        self.config = new_config()
        #: The last solve, or None if there was none or it raised an error.
        self.report: Report | None = None
        self._warm = WarmStart()
        configure(self.config, keywords)

    @property
    def options(self) -> OptionsView:
        """The settings of `config`, as a dictionary."""
        return OptionsView(self.config)

    @options.setter
    def options(self, options: Any) -> None:
        configure(self.config, {"options": options})

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return VERSION

    def solve(self, model: Any, **keywords: Any) -> Results:
        """Solve `model`. The keywords are options that hold for this solve only."""
        started, timestamp = time.perf_counter(), datetime.datetime.now(datetime.timezone.utc)
        self.report = None
        config = for_one_solve(self.config, keywords)
        options = as_options(config)
        self._warm = warm = self._warm if options.warmstart else WarmStart()
        outcome = solve_model(model, options, warm)
        report, reading, solution, _ = outcome
        self.report = report
        if config.raise_exception_on_nonoptimal_result and report.status != Status.OPTIMAL.value:
            raise error(
                NoOptimalSolutionError, f"The solve ended as {report.status}. {report.message}"
            )

        if reading is None or solution is None:
            loader = Loader(model, None, outcome)
        else:
            assignments: Iterable[tuple[Any, float]] = reading.assignments(solution)
            for generator in generators_in(model):
                assignments = list(assignments)
                assignments += generator._rewriting.estimates_at(assignments)
            loader = Loader(model, assignments, outcome)
            if config.load_solutions:
                loader.load_solution()
        results = new_results(model, report, loader)
        results.solver_name, results.solver_version = self.name, VERSION
        results[SOLVER_CONFIG] = config
        results.timing_info.start_timestamp = timestamp
        results.timing_info.wall_time = time.perf_counter() - started
        return results


class LegacyIsparse(LegacySolverWrapper, Isparse):
    """The same solver with the results of Pyomo's legacy interface.

    It replaces the stock wrapper's handling of options, which rejects keywords and lets one
    solve's settings into the next.
    """

    __setattr__ = object.__setattr__

    def __init__(self, **keywords: Any) -> None:
        # Pyomo 6.9.4 and later read this.
        self._capabilities: Any = getattr(LegacySolverWrapper, "_all_true", dict)()
        self._mistake: OptionError | None = None
        try:
            Isparse.__init__(self, **keywords)
        except OptionError as mistake:
            # The factory would swallow it and call the solver unavailable, so `solve` raises it.
            self._mistake = mistake

    def solve(self, model: Any, **keywords: Any) -> SolverResults:
        """Solve `model`. The keywords are options that hold for this solve only."""
        if self._mistake is not None:
            raise self._mistake
        for name in ("timelimit", "logfile"):  # in this interface None means "not given"
            if keywords.get(name) is None:
                keywords.pop(name, None)
        return legacy_results(model, Isparse.solve(self, model, **keywords))

    def set_options(self, options: Any) -> None:
        """Set options from a dictionary, or from a string such as "time_limit=60"."""
        self.options = options

    def warm_start_capable(self) -> bool:
        return True


_DOC = "Benders decomposition with I-sparse cuts"
SolverFactory.register("isparse", doc=_DOC)(Isparse)
# That has put Pyomo's stock wrapper into the legacy factory.
LegacySolverFactory.register("isparse", doc=_DOC)(LegacyIsparse)
