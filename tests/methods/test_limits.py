"""Stopping at any moment leaves true bounds and no thread; not stopping gives the same answer."""

import itertools
import math
import signal
import threading

import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_isparse  # noqa: F401
from benchmarks import catalog
from pyomo_isparse.core.clock import Clock, Stopped
from tests.methods.truth import worst_violation

NAMES = ["lla-30-12-8-0.3-s1", "sslp-4-10-5-s1", "flow-8-20-4-s1", "ratios-30-12-8-0.3-s1"]


def solve(name, **options):
    model = catalog.build(name)
    solver = pyo.SolverFactory("isparse")
    solver.solve(model, **options)
    return model, solver.report


def at_check(monkeypatch, moment, action):
    """Run `action(clock)` at that look at the clock. Returns the counter of looks."""
    looks, check = itertools.count(), Clock.check

    def counted(clock):
        if next(looks) == moment:
            action(clock)
        check(clock)

    monkeypatch.setattr(Clock, "check", counted)
    return looks


STOPS = {
    "time_limit": lambda clock: setattr(clock, "limit", 0.0),
    "interrupted": lambda _: signal.raise_signal(signal.SIGINT),
}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("status", STOPS)
def test_a_stop_in_any_phase(name, status, monkeypatch):
    with monkeypatch.context() as patch:
        looks = at_check(patch, -1, None)
        model, full = solve(name, threads=1)
    sense = next(model.component_data_objects(pyo.Objective)).sense
    total, threads, stopped = next(looks), threading.active_count(), 0
    for share in (0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95):
        with monkeypatch.context() as patch:
            at_check(patch, int(share * total), STOPS[status])
            model, report = solve(name, threads=1 + (status == "time_limit"))
        stopped += report.status == status
        assert report.status in (status, "optimal")
        assert threading.active_count() == threads
        assert report.bound is None or sense * (report.bound - full.objective) <= 1e-6
        if report.objective is not None:
            goal = next(model.component_data_objects(pyo.Objective))
            assert pyo.value(goal) == pytest.approx(report.objective)
            assert worst_violation(model) <= 1e-6
    assert stopped >= 5
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("name", NAMES)
def test_runs_repeat_whatever_the_threads(name, monkeypatch):
    monkeypatch.setattr("pyomo_isparse.core.effort.WORTH_A_THREAD", 0)
    (first, one), (second, two) = (solve(name, threads=threads) for threads in (1, 3))
    assert first.x.get_values() == second.x.get_values()
    pd.testing.assert_frame_equal(*(r.history.drop(columns="time") for r in (one, two)))


def test_overtimes_that_overlap_give_the_limit_back():
    clock = Clock(0)
    first, second = clock.overtime(), clock.overtime()
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
    assert clock.remaining() == math.inf
    second.__exit__(None, None, None)
    with pytest.raises(Stopped):
        clock.check()
