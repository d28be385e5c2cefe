"""Plans that run through time are cut into pieces, and get the whole model's answer."""

import signal
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_isparse
from benchmarks.chains import FORCED, dual_objective, judge, optimum, random_plan
from benchmarks.field.chronological import power_system
from pyomo_isparse.backends.interior.newton import Lost
from pyomo_isparse.backends.interior.path import CentralPath
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Solution
from pyomo_isparse.methods.benders.central import CentralCuts
from pyomo_isparse.methods.benders.decomposed import begin
from pyomo_isparse.methods.benders.level import LevelMethod
from pyomo_isparse.methods.benders.search.node_heuristics import NodeHeuristics
from pyomo_isparse.methods.on_ranks import session
from pyomo_isparse.methods.plan import make_plan
from pyomo_isparse.methods.progress import Progress
from pyomo_isparse.plugins.pipeline import solve_flat
from pyomo_isparse.reductions.absorbing import absorb
from pyomo_isparse.sources.pyomo.reading import read
from pyomo_isparse.structure.decomposition import Structure
from tests.methods.truth import extensive

CUT = "Cut through time"


def best(model):
    return extensive(model).value


def plan(**changes):
    return power_system(1, 120, **changes)


def solved(model, **options):
    solver = pyo.SolverFactory("isparse")
    solver.solve(model, **{"method": "benders", "tee": True} | options)
    return solver.report


def hourly(bill=None, cap=None, hours=60, domain=pyo.NonNegativeReals):
    """Hours that only capacities tie together, unless a `bill` names their cost or a `cap` sums."""
    m, times, units = pyo.ConcreteModel(), range(hours), range(3)
    m.size, m.out = pyo.Var(units, bounds=(0, None)), pyo.Var(times, units, domain=domain)
    m.room = pyo.Constraint(times, units, rule=lambda m, t, u: m.out[t, u] <= m.size[u])
    m.serve = pyo.Constraint(times, rule=lambda m, t: sum(m.out[t, :]) == 50 + t % 24)
    fuel = sum((10 + 20 * u) * m.out[t, u] for t, u in m.out)
    if cap is not None:
        m.cap = pyo.Constraint(expr=sum((3 - u) * m.out[t, u] for t, u in m.out) <= cap)
    if bill is not None:
        m.fuel = pyo.Var(bounds=(0, None) if bill == "bounded" else None)
        m.bill = pyo.Constraint(expr=m.fuel >= fuel if bill == "pressed" else m.fuel == fuel)
        fuel = m.fuel
    m.cost = pyo.Objective(expr=fuel + sum((1500 - 600 * u) * m.size[u] for u in units))
    return m


@pytest.mark.parametrize("first", [0, 16])
def test_seeded_plans_get_the_optimum_and_duals_that_prove_it(first):
    ways, verdicts = zip(*map(judge, range(first, first + 8)), strict=True)
    assert set(verdicts) == {"right"}
    assert ways.count("through time") >= 4


@pytest.mark.parametrize("seed", [0, 2, 3, 6, 7, 9])
@pytest.mark.parametrize("central", [True, False], ids=["central path", "level method"])
def test_no_cut_removes_a_feasible_point(seed, central):
    """The points are optima of the whole model under random costs."""
    found = make_plan(Structure(random_plan(seed), Clock()).problem, FORCED, Clock())
    assert found.through_time
    problem, rng = found.scaled, np.random.default_rng(seed)
    with session(FORCED) as run:
        state = begin(problem, FORCED, run.monitor, Progress(FORCED, run.monitor))
        if central:
            assert CentralCuts(problem, state).follow()
        else:
            LevelMethod(state).descend()
        state.team.close()
    program = (whole := absorb(problem)).problem.first
    assert len(state.pool) > len(problem.blocks)
    for _ in range(4):
        cost = program.cost * rng.lognormal(0, 1, len(program.cost))
        cost = np.where(np.isinf(program.lower), program.cost, cost)
        values = pyomo_isparse.milp(
            cost,
            integrality=program.integer,
            bounds=(program.lower, program.upper),
            constraints=(program.matrix, program.row_lower, program.row_upper),
            options={"method": "extensive"},
        ).x
        first, recourse, _ = whole.restore(Solution(values, []))
        costs = [b.program.value(own) for b, own in zip(problem.blocks, recourse, strict=True)]
        heights, room = state.pool.strongest(first)[0], 1e-6 * (1 + np.abs(costs).sum())
        assert (heights <= np.append(costs, np.zeros(len(costs))) + room).all()


@pytest.mark.parametrize("changes", [{}, {"shedding": False}, {"lumpy": True}], ids=str)
def test_prices_need_no_solve_of_the_whole_model(changes, monkeypatch, capsys):
    model, truth = plan(**changes), best(plan(**changes))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    monkeypatch.delattr("pyomo_isparse.methods.duals._whole")
    report = solved(model, rel_gap=1e-7)
    assert CUT in capsys.readouterr().out
    assert (report.status, report.method) == ("optimal", "benders")
    assert pyo.value(model.cost) == pytest.approx(truth, rel=1e-6)
    assert len(model.dual) == model.nconstraints()
    if not changes.get("lumpy"):
        step, eased = 1e-3 * model.co2.ub, plan(**changes)
        eased.co2.set_value(eased.co2.body <= model.co2.ub + step)
        assert model.dual[model.co2] == pytest.approx((best(eased) - truth) / step, rel=0.05)


def lose_the_path(*_):
    raise Lost("it was told to")


def test_without_the_path_a_price_of_slack_that_is_too_low_is_raised(monkeypatch):
    monkeypatch.setattr(CentralPath, "step", lose_the_path)
    monkeypatch.setattr("pyomo_isparse.blocks.elastic._PRICE", 1e-5)
    report = solved(plan(shedding=False))
    assert (report.status, report.method) == ("optimal", "benders")
    assert report.objective == pytest.approx(best(plan(shedding=False)), rel=1e-4)


def test_an_integer_point_that_outlasts_its_passes_gets_the_central_path(monkeypatch):
    nodes, follow = [], CentralCuts.follow

    def follow_and_allow_one_pass(central, node=None):
        closed, central.steps = follow(central, node), 1
        nodes.append(node)
        return closed

    monkeypatch.setattr(CentralCuts, "follow", follow_and_allow_one_pass)
    monkeypatch.delattr(NodeHeuristics, "run")  # they are not for pieces of time
    model = plan(lumpy=True)
    expected, report = best(model), solved(model)
    assert report.objective == pytest.approx(expected, rel=1e-4)
    assert len(nodes) > 2 and report.method == "benders"


def test_a_large_plan_is_cut_by_default_and_raced(monkeypatch, racing, capsys):
    monkeypatch.setattr("pyomo_isparse.methods.plan._LARGE_LP", 1000)
    model = random_plan(0)
    options = replace(FORCED, method="auto", threads=2, tee=True)
    report, values, duals, _ = solve_flat(model, options, duals=True)
    assert CUT in (log := capsys.readouterr().out) and "in a race" in log
    assert report.objective == pytest.approx(optimum(model.program), rel=1e-4)
    assert dual_objective(model.program, values, duals) == pytest.approx(report.objective, rel=2e-4)


def stop_halfway(monkeypatch, interrupt):
    """The time runs out, or Ctrl-C comes, as soon as the central path has given a plan."""
    hand_over = CentralCuts._hand_over

    def stopping(self, *arguments):
        bound, clock = hand_over(self, *arguments), self._state.monitor.clock
        if self.point is not None and bound > -np.inf and not clock.interrupted:
            signal.raise_signal(signal.SIGINT) if interrupt else setattr(clock, "limit", 0.0)
        return bound

    monkeypatch.setattr(CentralCuts, "_hand_over", stopping)


@pytest.mark.parametrize("status", ["time_limit", "interrupted"])
def test_a_stop_leaves_a_plan_and_a_bound_and_a_checkpoint_goes_on(
    status, monkeypatch, tmp_path, capsys
):
    model, truth, path = plan(), best(plan()), str(tmp_path / "plan.ckpt")
    with monkeypatch.context() as patch:
        stop_halfway(patch, status == "interrupted")
        report = solved(model, checkpoint=path)
    assert report.status == status
    assert report.bound < truth < report.objective == pytest.approx(pyo.value(model.cost))
    for row in model.component_data_objects(pyo.Constraint):
        assert min(row.lslack(), row.uslack()) > -1e-4
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    monkeypatch.delattr("pyomo_isparse.methods.duals._whole")
    for _ in "unfinished", "finished":
        model.dual.clear()
        assert solved(model, checkpoint=path).objective == pytest.approx(truth, rel=1e-4)
        assert "Resumed from" in capsys.readouterr().out
        assert model.dual[model.co2] < 0


@pytest.mark.parametrize("lumpy", [False, True])
def test_threads_do_not_change_the_answer(lumpy):
    one, two = (solved(plan(lumpy=lumpy), threads=threads) for threads in (1, 2))
    assert (one.objective, one.bound) == (two.objective, two.bound)


def test_a_large_lp_in_tiny_blocks_gets_pieces_of_many(monkeypatch, capsys):
    monkeypatch.setattr("pyomo_isparse.methods.plan._LARGE_LP", 100)
    report = solved(hourly(hours=600), method="auto")
    assert CUT in capsys.readouterr().out and report.method == "benders"
    assert report.objective == pytest.approx(best(hourly(hours=600)), rel=1e-4)


def test_a_start_is_carried_to_the_boundaries_and_the_budgets():
    solved(model := plan())
    reading = read(model)
    found = make_plan(reading.problem, FORCED, Clock())
    start = found.shaped.carry(Solution(reading.start(), []))
    assert found.through_time and found.shaped.problem.first.violation(start) < 1e-6
    assert solved(model, warmstart=True).objective == pytest.approx(best(plan()), rel=1e-4)


@pytest.mark.parametrize("options", [{"root_only": True}, {"cuts": []}], ids=str)
def test_the_log_says_why_the_cut_is_left_out(options, capsys):
    solved(plan(), **options)
    assert "The cut through time is left out" in capsys.readouterr().out


def test_a_split_that_the_user_chose_is_kept():
    model = hourly(cap=7500)
    assert pyomo_isparse.inspect(model, first_stage=model.size).num_blocks == 1


@pytest.mark.parametrize("bill", ["free", "bounded", "pressed"])
def test_a_variable_that_names_the_cost_hides_no_blocks(bill):
    model = hourly(bill)
    assert pyomo_isparse.inspect(model).num_blocks == 60
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert solved(model).objective == pytest.approx(best(hourly()), rel=1e-4)
    assert pyo.value(model.cost) == pytest.approx(best(hourly()), rel=1e-4)
    assert abs(model.dual[model.bill]) == pytest.approx(1)


@pytest.mark.parametrize("penalty", [1e6, 1e9])
@pytest.mark.parametrize("shape", ["quota", "free quota", "hourly"])
def test_a_dear_shortfall_is_not_spread_over_the_costs(shape, penalty):
    """Its terms would cancel in the objective, and their rounding would hide the gap."""

    def build(price):
        m = hourly("free", cap=9000)
        m.short = pyo.Var(range(60), bounds=(None if shape == "free quota" else 0, None))
        m.served, m.soft = pyo.Var(range(60), bounds=(0, 9)), pyo.ConstraintList()
        for t in range(60):
            m.soft.add(m.served[t] <= m.out[t, 2])
        for times in [[t] for t in range(60)] if shape == "hourly" else [range(60)]:
            m.soft.add(sum(m.served[t] for t in times) + m.short[times[0]] == 9 * len(times))
            m.cost.expr += price * m.short[times[0]]
        return m

    truth, report = best(build(1e4)), solved(model := build(penalty))
    assert report.status == "optimal" and report.bound <= truth * (1 + 1e-8)
    assert report.objective == pytest.approx(truth, rel=1e-4)
    assert pyo.value(model.cost) == pytest.approx(report.objective, rel=1e-7)


def test_inspect_shows_the_pieces_and_their_budgets():
    shown = pyomo_isparse.inspect(hourly(cap=7500))
    assert shown.num_blocks > 1 and str(shown).count(CUT) == 1
    links = list(map(str, shown.linking["piece 1"]))
    assert links == ["size[0]", "size[1]", "size[2]", "(a budget)"]


def test_inspect_names_what_prevents_a_cut(monkeypatch):
    monkeypatch.setattr("pyomo_isparse.methods.plan._LARGE_LP", 100)
    shown = str(pyomo_isparse.inspect(hourly(cap=7500, domain=pyo.NonNegativeIntegers)))
    assert "its periods have integer variables, such as out[0,0]" in shown
    assert "The rows in the way are serve[0], serve[1]" in shown


def test_inspect_names_the_sums_that_prevent_a_cut(monkeypatch):
    monkeypatch.setattr("pyomo_isparse.methods.plan._LARGE_LP", 100)
    m = hourly("free")
    m.caps = pyo.Constraint(range(30), rule=lambda m, k: sum(m.out[:, k % 3]) <= 2000 + k)
    assert "The rows in the way are caps[0], caps[1]" in str(pyomo_isparse.inspect(m))


def test_the_picture_puts_neighbours_in_time_side_by_side():
    shown = pyomo_isparse.inspect(power_system(2, 1500))
    axes, last = shown.plot(), shown.num_blocks - 1
    red, _, blue = np.moveaxis(axes.images[0].get_array(), 2, 0)
    boundaries = {tuple(np.flatnonzero(column)) for column in (red > blue).T if column.any()}
    assert last > 3 and boundaries == {(k, k + 1) for k in range(last)} | {(0, last)}
