"""The ways to put a model through the package, and through plain HiGHS."""

from __future__ import annotations

import math
import multiprocessing
import random
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

import pyomo_isparse  # noqa: F401
from benchmarks.campaign import no_optimum
from benchmarks.campaign.exact import Column, Row, completions
from benchmarks.campaign.judge import Case, WrongError
from pyomo_isparse.backends.highs import release_threads
from pyomo_isparse.methods.whole.race import Race

#: Time limits, far above what any of these models needs: ours allows for compilation.
_SECONDS, _BRIEF = 60, 2
_GAP = 1e-4
_MOST_ROUNDS = 200


class Outcome(NamedTuple):
    #: "right", "failed" (which is honest), "wrong" or "exception".
    verdict: str
    detail: str = ""
    #: Whether it was decomposed. None if its plain twin is not decomposed either.
    #: In the trial "raced", whether the race began.
    decomposed: bool | None = None


def run(trial: str, seed: int, **options: Any) -> Outcome:
    return _judged(partial(TRIALS[trial], seed, **options))


def _judged(trial: Callable[[], Outcome]) -> Outcome:
    try:
        return trial()
    except WrongError as error:
        return Outcome("wrong", str(error))
    except Exception as error:
        return Outcome("exception", f"{type(error).__name__}: {error}")


def _solved(case: Case, options: dict[str, Any]) -> Any:
    solver = pyo.SolverFactory("isparse")
    solver.solve(case.model, threads=1, time_limit=_SECONDS, **options)
    return solver.report


def _solver(seed: int, **options: Any) -> Outcome:
    case, gap = Case(seed), options.get("rel_gap", _GAP)
    report = _solved(case, options)
    if "removed a feasible" in report.message:
        raise WrongError("the guard against invalid cuts fired")
    case.check_bounds([report.bound, report.lp_bound, report.root_bound])
    case.check_bounds(report.history["bound"])
    if report.status in ("failed", "time_limit"):
        return Outcome("failed", report.message or report.status)
    case.check_status(report.status)
    if report.status == "optimal":
        case.check_value(report.objective, gap)
        case.check_solution(gap)
    if report.method == "benders":
        return Outcome("right", report.message, True)
    twin = _solved(Case(seed, plain=True), options).method == "benders"
    return Outcome("right", report.message, False if twin else None)


def _raced(seed: int, **options: Any) -> Outcome:
    """A model without an optimum. In half of the runs HiGHS gets the time to answer first."""
    (model, status, flaws), rng = no_optimum.draw(seed), random.Random(f"race {seed}")
    delay, look, begin = rng.choice([0, rng.uniform(0.2, 2)]), Race._look, Race._begin
    begun: list[float] = []

    def noted(race: Race) -> None:
        begin(race)
        begun.append(time.perf_counter())

    def dawdling(race: Race) -> bool:
        while not (over := look(race)) and begun and time.perf_counter() < begun[0] + delay:
            time.sleep(0.01)
        return over

    solver = pyo.SolverFactory("isparse")
    with patch.object(Race, "_begin", noted), patch.object(Race, "_look", dawdling):
        solver.solve(model, **{"threads": rng.choice([1, 2]), "time_limit": _SECONDS} | options)
    report, about = solver.report, " and ".join(flaws)
    # An unbounded model has no bound, and an infeasible one no solution, at any moment.
    claims = [report.objective, report.bound, *report.history["objective"]]
    if status == "unbounded":
        claims = [report.bound, report.lp_bound, report.root_bound, *report.history["bound"]]
    if false := [claim for claim in claims if claim is not None and math.isfinite(claim)]:
        raise WrongError(f"{about}: it is {status}, but {false[0]} was claimed")
    if report.status in ("failed", "time_limit"):
        return Outcome("failed", f"{about}: {report.message}")
    if report.status != status or not report.message:
        raise WrongError(f"{about}: called {report.status} ({report.message}), but it is {status}")
    return Outcome("right", f"{about}: {report.message}", bool(begun))


def _family(name: str, seed: int, **given: Any) -> Outcome:
    """A solve with that family's cuts, and then a look at each cut of its root."""
    rng = random.Random(f"options {seed}")
    options = {
        "cuts": [name],
        "support_rule": rng.choice(["greedy", "cutpl"]),
        "support_size": rng.randint(1, 4),
        "presolve": rng.random() < 0.5,
    } | given
    _transformed("isparse.benders", Case(seed), options)
    return _solver(seed, **options)


def _transformed(name: str, case: Case, options: dict[str, Any]) -> bool:
    """Whether the transformation described any block."""
    pyo.TransformationFactory(name).apply_to(case.model, threads=1, **options)
    case.check_cuts()
    case.check_bounds([case.model.isparse.report.bound])
    return len(case.model.isparse.theta) > 0


def _transformation(name: str, seed: int, options: dict[str, Any]) -> tuple[Case, bool | None]:
    case = Case(seed)
    if _transformed(name, case, options):
        return case, True
    return case, False if _transformed(name, Case(seed, plain=True), options) else None


def _strengthen(seed: int, **options: Any) -> Outcome:
    """It only adds rows, so the model keeps its optimum if they remove no solution."""
    return Outcome("right", "", _transformation("isparse.strengthen", seed, options)[1])


def _benders(seed: int, **options: Any) -> Outcome:
    """The user's loop, on a master that is solved exactly: no other solver's fault counts."""
    case, decomposed = _transformation("isparse.benders", seed, options)
    generator = case.model.isparse
    if not len(generator.theta):
        return Outcome("right", "left whole", decomposed)
    for _ in range(_MOST_ROUNDS):
        status = _solve_exactly(case)
        if status != "optimal" or not generator.generate_cut():
            break
    else:
        return Outcome("failed", "the loop does not end")
    case.check_status(status)
    if status == "optimal":
        case.check_bounds([pyo.value(generator.objective)])
        generator.load_recourse()
        case.check_solution(_GAP)
        case.check_cuts()
    return Outcome("right", "", decomposed)


def _solve_exactly(case: Case) -> str:
    model, units = case.model, dict(zip(map(id, case.variables), case.units.columns, strict=True))
    goal = next(model.component_data_objects(pyo.Objective, active=True))
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    forms = [generate_standard_repn(e) for e in (goal.expr, *(row.body for row in constraints))]
    variables = list({id(v): v for form in forms for v in form.linear_vars}.values())
    places = {id(variable): j for j, variable in enumerate(variables)}
    costs, *bodies = (
        {places[id(v)]: float(a) for v, a in zip(f.linear_vars, f.linear_coefs, strict=True)}
        for f in forms
    )
    columns = [
        Column(goal.sense * costs.get(j, 0), *v.bounds, v.is_integer(), _block_of(v))
        for j, v in enumerate(variables)
    ]
    rows = []
    for row, body, form in zip(constraints, bodies, forms[1:], strict=True):
        # The noise that stands for zeros is none of the draft's, and would count here.
        sizes = {j: abs(a) * units.get(id(variables[j]), 1.0) for j, a in body.items()}
        if row.parent_block() is not model.isparse:
            body = {j: a for j, a in body.items() if sizes[j] > 1e-20 * max(sizes.values())}
        # Without room for the rounding of its data, an equation may have no solution, and a row
        # of integers may lose one.
        sides = [None if side is None else side - form.constant for side in (row.lb, row.ub)]
        whole = [abs(a) for j, a in body.items() if columns[j].integer]
        own = row.parent_block() is not model.isparse
        tight = row.equality or (own and len(whole) == len(body))
        room = 1e-15 * (max(abs(side or 0) for side in sides) + (sum(whole) if tight else 0))
        lower, upper = (
            s if s is None else s + d for s, d in zip(sides, (-room, room), strict=True)
        )
        rows.append(Row(body, lower, upper))
    best = min(completions(columns, rows), default=None)
    if best is not None and best.unbounded:
        # Along a ray that is flat but for rounding, as in CVaR, no other solver sees a descent.
        dearer = {places.get(id(theta)) for theta in model.isparse.theta.values()}
        columns = [
            c._replace(cost=c.cost * (1 + 1e-12 * (j in dearer))) for j, c in enumerate(columns)
        ]
        best = min(completions(columns, rows))
    if best is None or best.unbounded:
        return "infeasible" if best is None else "unbounded"
    for variable, value in zip(variables, best.values, strict=True):
        variable.set_value(float(value), skip_validation=True)
    return "optimal"


def _block_of(variable: Any) -> int:
    index = variable.parent_block().index()
    return -1 if index is None else index


def _highs(seed: int, strengthened: bool = False) -> Outcome:
    case = Case(seed)
    if strengthened:
        pyo.TransformationFactory("isparse.strengthen").apply_to(case.model, threads=1)
        release_threads()  # they would not survive the fork
    # HiGHS crashes or hangs on a few of these models, so it gets a process of its own.
    pyo.SolverFactory("highs").available()
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=lambda: sender.send(_judged(partial(_by_highs, case))))
    child.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(2 * _BRIEF) else Outcome("failed", "it hangs")
    except EOFError:
        return Outcome("exception", "it crashes")
    finally:
        child.kill()
        child.join()


def _by_highs(case: Case) -> Outcome:
    results = pyo.SolverFactory("highs").solve(
        case.model, load_solutions=False, timelimit=_BRIEF, options={"threads": 1}
    )
    status = str(results.solver.termination_condition)
    if status == "infeasibleOrUnbounded" and case.draft.status != "optimal":
        return Outcome("right")
    if status not in ("optimal", "infeasible", "unbounded", "infeasibleOrUnbounded"):
        return Outcome("failed", status)
    case.check_status(status)
    if status == "optimal":
        case.model.solutions.load_from(results)
        case.check_solution(_GAP)
    return Outcome("right")


#: The package's trials, and then those of plain HiGHS, before and after `isparse.strengthen`.
OURS: dict[str, Callable[..., Outcome]] = {
    "solver": _solver,
    "raced": _raced,
    "strengthen": _strengthen,
    "benders": _benders,
    **{name: partial(_family, name) for name in ("isparse", "tilted", "disjunctive")},
}
TRIALS = OURS | {"highs": _highs, "highs-strengthened": partial(_highs, strengthened=True)}
