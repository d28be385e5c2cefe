import re

import pytest

pytest.importorskip("resource", reason="the benchmark runner needs Unix's fork and getrusage")

from benchmarks import scaling
from benchmarks.scaling import Measured
from tests.parallel.launching import needs_mpi
from tests.scripts import ROOT


def test_the_estimate_follows_its_formula():
    one = Measured(101.0, 0, 0, 0)
    two = Measured(52.0, 0, 0, 0, blocks=100, serial=1.0, steps=1000, sent=10**8, received=10**9)
    messages = 1000 * (3 * 6 + 64) * 1e-5 + 0.6 + 1.0
    assert scaling.estimate(one, two, 64) == pytest.approx((1 + 2 + messages, messages))


@needs_mpi
def test_two_ranks_report_their_traffic(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    scaling.main(["--family", "cap-6-8-{}-s1", "--sizes", *"444", "--also", "--parts", "ranks"])
    assert re.search(r"\| cap-6-8-4-s1 \| 1,024 \|", capsys.readouterr().out)
    one, two = (scaling.run("scenarios", "cap-6-8-4-s1", None, ranks) for ranks in (1, 2))
    assert two.objective == pytest.approx(one.objective, rel=1e-4)
    assert min(two.steps, two.sent, two.received) > 0 == one.steps
