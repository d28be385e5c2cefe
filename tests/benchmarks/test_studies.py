import json

import pytest

pytest.importorskip("resource", reason="the benchmark runner needs Unix's fork and getrusage")

from benchmarks import catalog, studies


def test_gap_closed_counts_from_the_end_of_the_lp_phase():
    bounds = [(2, 120), (5, 115), (6, 102)]
    assert studies.gap_closed(bounds, 100) == [(0, 0), (3, 25), (4, 90)]
    assert studies.gap_closed(bounds, 120) == []


def test_the_studies_name_real_options():
    for study in studies.STUDIES.values():
        assert all(variant.options.presolve is False for variant in study.variants)


def test_a_study_is_saved_and_not_run_twice(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    variants = [studies.Variant(family, "greedy", 4) for family in ("isparse", "disjunctive")]
    monkeypatch.setitem(studies.STUDIES, "dense", studies.Study(variants, {"cap-6-8-2-s1": 60}))
    studies.main(["dense", "--output", str(tmp_path)])
    saved = json.loads((tmp_path / "dense.cap-6-8-2-s1.json").read_text())
    assert all(0 < studies.Run(*run).curve[-1][1] <= 100.01 for run in saved.values())
    (tmp_path / "dense.png").unlink()
    monkeypatch.delattr(catalog, "build")
    studies.main(["dense", "--output", str(tmp_path)])
    assert (tmp_path / "dense.png").exists()
