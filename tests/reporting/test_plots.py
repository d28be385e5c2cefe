import io
import sys
from math import inf, nan

import numpy as np
import pytest

from pyomo_isparse import MissingExtraError, Report
from pyomo_isparse.options import Options
from pyomo_isparse.reporting.monitor import Monitor
from pyomo_isparse.reporting.report import Round


def run():
    rows = [
        (2, "lp", -1e9, inf),
        (3, "lp", 80, inf),
        (6, "cuts", 95, inf),
        (7, "heuristic", 95, 104),
        (8, "cuts", 97, 104),
        (9, "search", 100, 100),
    ]
    times = {"read": 1, "lp": 2, "tables": 2, "cuts": 2, "heuristic": 1, "search": 1.5, "finish": 1}
    rounds = [Round(*row, 0, 0, 0, 0) for row in rows]
    return Report("optimal", lp_bound=80, bound=100, objective=100, times=times, _rounds=rounds)


def test_the_background_shows_each_stretch_of_a_phase(pyplot):
    monitor = Monitor(Options())
    monitor.clock.elapsed = iter([1.0, 2.0, 5.0, 6.0]).__next__
    with monitor.phase("cuts"), monitor.phase("heuristic"):
        pass
    drawn = {
        bars.get_label(): [tuple(path.get_extents().intervalx) for path in bars.get_paths()]
        for bars in monitor.report.plot().collections
    }
    assert drawn == {"cuts": [(0, 2), (5, 6)], "heuristic": [(2, 5)]}


def test_the_curves_are_the_history(pyplot):
    axes = run().plot()
    curves = {line.get_label(): line.get_ydata() for line in axes.lines}
    np.testing.assert_array_equal(curves["bound"], [-1e9, 80, 95, 95, 97, 100, 100])
    np.testing.assert_array_equal(curves["incumbent"], [nan, nan, nan, 104, 104, 100, 100])
    labels = [text.get_text() for text in axes.get_legend().get_texts()]
    assert labels == ["incumbent", "bound", *run().times]
    low, high = axes.get_ylim()
    assert 0 < low < 80 and 104 < high < 200


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "report",
    [
        Report(),
        Report("unbounded", bound=-inf, objective=-inf, times={"extensive": 0.0}),
        Report("optimal", bound=0.0, objective=0.0, times={"extensive": 0.1}),
    ],
)
def test_a_run_without_rounds_is_drawn_on_the_axes_given(pyplot, report):
    _, axes = pyplot.subplots()
    assert report.plot(axes) is axes
    axes.figure.savefig(io.BytesIO())
    assert axes.get_title("left").lower().startswith(report.status)


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(MissingExtraError, match=r"pip install.*\[plot\]"):
        run().plot()


@pytest.fixture
def pyplot():
    module = pytest.importorskip("matplotlib.pyplot")
    module.switch_backend("agg")
    yield module
    module.close("all")
