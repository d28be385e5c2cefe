"""The models against formulas that do not use them, and against published values."""

import itertools
import os
import pickle
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks import catalog
from benchmarks.models import lla, snip

SMALL = [
    *("snip-4-6-2-s1", "lla-8-4-4-0.5-s1", "ratios-8-4-4-0.5-s1", "cap-3-4-3-s1"),
    *("sslp-3-5-3-s1", "quadratic-3-4-s1", "flow-4-8-3-s1"),
]


def optimum(model):
    results = pyo.SolverFactory("highs").solve(model, options={"mip_rel_gap": 0})
    pyo.assert_optimal_termination(results)
    return pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))


def text(model):
    rows = model.component_data_objects((pyo.Constraint, pyo.Objective))
    return [str(row.expr) for row in rows]


def escape_probability(network, guarded):
    """By relaxing every arc until nothing changes."""
    arcs = network.other_arcs | {
        arc: r * (0.1 if arc in guarded else 1) for arc, r in network.sensor_arcs.items()
    }
    best = {end: {end: 1.0} for _, end in network.trips}
    for chance in best.values():
        before = None
        while before != chance:
            before = dict(chance)
            for (i, j), r in arcs.items():
                chance[i] = max(chance.get(i, 0), r * chance.get(j, 0))
    trips = zip(network.trips, network.weights, strict=True)
    return sum(weight * best[end][origin] for (origin, end), weight in trips)


@pytest.mark.parametrize("name", SMALL)
def test_a_name_fixes_the_model(name):
    assert text(catalog.build(name)) == text(catalog.build(name))
    assert text(catalog.build(name)) != text(catalog.build(name.replace("-s1", "-s2")))


def test_interdiction_against_enumeration():
    network = snip.generate(4, 8, 2, seed=3)
    placements = itertools.combinations(network.sensor_arcs, 2)
    best = min(escape_probability(network, guarded) for guarded in placements)
    assert optimum(network.model()) == pytest.approx(best, rel=1e-6)


def test_a_variant_reuses_the_model():
    model = snip.generate(4, 8, 1, seed=3).model()
    snip.generate(4, 8, 3, seed=3).adapt(model)
    assert text(model) == text(snip.generate(4, 8, 3, seed=3).model())
    assert catalog.variant_of("snip-0-30") == catalog.variant_of("snip-0-90")
    assert len({*map(catalog.variant_of, ["snip-0-30", "snip-1-30", "snip-1-8-2-s1"])}) == 3


def test_both_assortment_forms_agree():
    ratios = catalog.build("ratios-10-6-6-0.3-s1")
    values = []
    for point in itertools.product((0, 1), repeat=10):
        if sum(point) <= 3:
            ratios.x.set_values(dict(enumerate(point)))
            values.append(pyo.value(ratios.objective))
    assert optimum(catalog.build("lla-10-6-6-0.3-s1")) == pytest.approx(max(values), rel=1e-6)


def test_flow_has_incomplete_recourse():
    model = catalog.build("flow-5-12-4-s1")
    assert optimum(model) > 0
    model.x.fix(0)
    results = pyo.SolverFactory("highs").solve(model, load_solutions=False)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible


@pytest.mark.parametrize("name", ["lla-8-4-4-0.5-s1", "cap-3-4-3-s1", "snip-4-6-2-s1"])
def test_scenarios_add_up_to_the_extensive_form(name):
    instance = catalog.instance(name)
    whole = instance.model()
    expected = optimum(whole)
    total = 0
    for scenario in map(instance.scenario_creator, instance.scenario_names()):
        (node,) = scenario._mpisppy_node_list
        for copy, variable in zip(node.nonant_vardata_list, whole.x.values(), strict=True):
            copy.fix(round(variable.value))
        total += scenario._mpisppy_probability * optimum(scenario)
    assert total == pytest.approx(expected, rel=1e-6)


def test_a_pickle_may_hold_arrays_only(tmp_path):
    (tmp_path / "LLA").mkdir()
    (tmp_path / "LLA" / "lla_500_200_150_12.pkl").write_bytes(pickle.dumps(os.getcwd))
    with pytest.raises(pickle.UnpicklingError, match="getcwd"):
        lla.read(tmp_path, 150, 12, 0.2)


def test_the_paper_has_54_references():
    assert len([catalog.reference(name) for name in catalog.expand(["snip", "lla", "cap"])]) == 54
    assert catalog.reference("ratios-350-16-1") == catalog.reference("lla-350-16-1") == 21372.05
    assert catalog.reference("cap101-250") == catalog.reference("cap101") == 733827.32
    assert catalog.reference("cap101-2500") is None


def test_bad_names_are_explained(monkeypatch):
    monkeypatch.delenv("ISPARSE_INSTANCES", raising=False)
    with pytest.raises(ValueError, match="snip-NETWORK-BUDGET"):
        catalog.build("snip-0")
    with pytest.raises(ValueError, match="--data"):
        catalog.build("cap101")


def test_public_files_have_the_published_sizes(instances):
    network = catalog.instance("snip-0-30", instances)
    sizes = (
        len(network.nodes),
        len(network.sensor_arcs),
        len(network.other_arcs),
        len(network.trips),
    )
    assert sizes == (783, 320, 2266, 456)
    shop = catalog.instance("lla-350-16-0.5", instances)
    assert [len(products) for products in shop.appeal] == [16, 8] * 100
    assert len(shop.profit) == 500
    assert 150 < max(shop.profit) <= 350
    assert catalog.instance("cap101", instances).demand.shape == (250, 50)
    assert catalog.instance("cap104-5000", instances).demand.shape == (5000, 50)
    with pytest.raises(ValueError, match="5000"):
        catalog.instance("cap101-5001", instances)


def test_interdiction_has_the_published_lp_bound(instances):
    # Trips to one destination have the same rows and the same optimal chances, so share a block.
    network = catalog.instance("snip-0-30", instances)
    model = pyo.ConcreteModel()
    network.first_stage(model)
    model.x.domain = pyo.UnitInterval
    trip_to = {end: k for k, (_, end) in enumerate(network.trips)}
    model.to = pyo.Block(list(trip_to))
    for end, k in trip_to.items():
        network.recourse(model.to[end], model.x, k)
    trips = zip(network.trips, network.weights, strict=True)
    model.objective = pyo.Objective(expr=sum(p * model.to[end].chance[i] for (i, end), p in trips))
    assert optimum(model) == pytest.approx(0.168232, abs=1e-6)


@pytest.mark.parametrize(
    ("number", "published"), [(111, 826124.712), (124, 946051.325), (131, 793439.562)]
)
def test_rebuilt_warehouses_have_or_librarys_optima_with_its_demands(instances, number, published):
    numbers = np.array((instances / "CAP" / "cap124.txt").read_text().split(), float)
    rebuilt = replace(catalog.instance(f"cap{number}-1", instances), demand=numbers[None, 102::51])
    assert optimum(rebuilt.model()) == pytest.approx(published, rel=1e-6)
