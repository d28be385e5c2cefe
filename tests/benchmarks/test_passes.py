import re

from benchmarks import passes
from tests.scripts import ROOT


def test_the_tables_have_a_figure_in_each_cell(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    passes.main(["cap-6-8-4-s1", "--sizes", "20", "--parts", "solves", "growth"])
    printed = capsys.readouterr().out
    assert re.search(r"\| cap-6-8-4-s1( \| [\d.]+){4}x \|", printed)
    assert re.search(r"\| 20 \| [\d.]+ \| \d+ \|", printed)
