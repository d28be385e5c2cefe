import re

import pytest

pytest.importorskip("resource", reason="the benchmark runner needs Unix's fork and getrusage")

from benchmarks import passes
from tests.scripts import ROOT


def test_the_tables_have_a_figure_in_each_cell(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr(passes, "_PLAIN", 4)
    monkeypatch.setattr(passes, "_COMPILED", 4)
    passes.main(["cap-12-24-100-s1", "--sizes", "100", "--parts", "solves", "growth"])
    printed = capsys.readouterr().out
    assert re.search(r"\| cap-12-24-100-s1( \| [\d.]+){3}x \|", printed)
    assert re.search(r"\| 100 \| [\d.]+ \| \d+ \|", printed)
