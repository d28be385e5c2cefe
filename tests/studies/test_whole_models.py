"""One whole model as scenarios: its probabilities, and what belongs to each scenario."""

import json

import pytest

from pyomo_isparse import evaluate_scenarios, solve_scenarios, study_scenarios
from pyomo_isparse.cli import main
from tests.studies.farmer import HARVESTS, farmer

START = """
import pyomo.environ as pyo
CHANCE = {"usual": 0.9, "high": 0.09, "peak": 0.01}
DEMAND = {"usual": 10, "high": 40, "peak": 100}
"""
MPISPPY = """
from mpisppy.utils import sputils
def one(name):
    m = pyo.ConcreteModel()
    m.stock, m.short = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, None))
    m.need = pyo.Constraint(expr=m.stock + m.short >= DEMAND[name])
    m.cost = pyo.Objective(expr=m.stock + 3 * m.short)
    sputils.attach_root_node(m, m.stock, [m.stock])
    m._mpisppy_probability = CHANCE[name]
    return m
model = sputils.create_EF(list(CHANCE), one)
"""
BLOCKS = """
m = pyo.ConcreteModel()
m.stock, m.day = pyo.Var(bounds=(0, 100)), pyo.Block(list(CHANCE))
for s, b in m.day.items():
    b.short = pyo.Var(bounds=(0, None))
    b.need = pyo.Constraint(expr=m.stock + b.short >= DEMAND[s])
    b.cost = pyo.Expression(expr=3 * b.short)
m.cost = pyo.Objective(expr=m.stock + sum(CHANCE[s] * 3 * m.day[s].short for s in CHANCE))
"""
FLAT = """
m = pyo.ConcreteModel()
m.stock, m.short = pyo.Var(bounds=(0, 100)), pyo.Var(list(CHANCE), bounds=(0, None))
m.need = pyo.Constraint(list(CHANCE), rule=lambda m, s: m.stock + m.short[s] >= DEMAND[s])
m.cost = pyo.Objective(expr=m.stock + sum(CHANCE[s] * 3 * m.short[s] for s in CHANCE))
"""
PARAMETER = "m.prob = pyo.Param(list(CHANCE), initialize=CHANCE)"
DECOY = "m.hail_prob = pyo.Param(list(CHANCE), initialize=dict(zip(CHANCE, [0.2, 0.3, 0.5])))\n"
STATED = {
    "mpi-sppy": MPISPPY,
    "weights": MPISPPY.replace("= CHANCE[name]", "= 7 * CHANCE[name]"),
    "attribute": BLOCKS + "for s in CHANCE: m.day[s].probability = CHANCE[s]",
    "factors": BLOCKS.replace("3 * m.day[s].short", "m.day[s].cost"),
    "parameter": BLOCKS + PARAMETER,
    "flat": FLAT + PARAMETER,
    "any name": FLAT + PARAMETER.replace("prob", "p"),
    "in each Block": BLOCKS + "for s in CHANCE: m.day[s].pi = pyo.Param(initialize=CHANCE[s])",
    "beside a decoy": BLOCKS + DECOY + PARAMETER.replace("prob", "w"),
}


@pytest.fixture
def answer(tmp_path):
    def run(text, command, *flags):
        if "mpisppy" in text:
            pytest.importorskip("mpisppy")
        model, output = tmp_path / "m.py", tmp_path / "answer.json"
        model.write_text(START + text)
        assert main([command, str(model), *map(str, flags), "-q", "-o", str(output)]) == 0
        return json.loads(output.read_text())

    return run


@pytest.mark.parametrize("way", STATED)
def test_stated_probabilities_are_used(way, answer):
    study = answer(STATED[way], "study")
    assert [row["probability"] for row in study["costs"]] == pytest.approx([0.9, 0.09, 0.01])
    # The best stock is 10, and the mean demand is 13.6.
    assert [study[key] for key in ("objective", "evpi", "vss")] == pytest.approx([20.8, 7.2, 2.52])
    assert "equally" not in json.dumps(study)
    assert answer(STATED[way], "solve", "--cvar", 0.9, 1)["objective"] == pytest.approx(58)


@pytest.mark.parametrize("text", [BLOCKS, FLAT])
def test_equal_probabilities_are_not_assumed_in_silence(text, answer):
    for found in answer(text, "study"), answer(text, "solve", "--cvar", 0.9, 1):
        assert "equally likely" in found["assumptions"][0]


def test_a_param_that_weights_nothing_is_no_probability(answer):
    study = answer(BLOCKS.replace("CHANCE[s] * 3 *", "1.5 *") + DECOY, "study")
    assert "equally likely" in study["assumptions"][0]
    assert (study["objective"], study["evpi"]) == pytest.approx((100, 50))


def test_the_factors_count_in_a_profit_too(answer):
    study = answer(STATED["factors"] + "m.cost.set_value(-m.cost.expr); m.cost.sense = -1", "study")
    assert [study[key] for key in ("objective", "evpi", "vss")] == pytest.approx([-20.8, 7.2, 2.52])


#: Two equal products, or two equal months that share their stock. Each scenario has two blocks.
TWICE = """
m = pyo.ConcreteModel()
S, DEMAND, CHANCE = range(3), list(DEMAND.values()), list(CHANCE.values())
m.p, m.stock = pyo.Param(S, initialize=dict(enumerate(CHANCE))), pyo.Var([0, 1], bounds=(0, 100))
{}
m.cost = pyo.Objective(expr=cost + sum(3 * m.p[s] * short[i, s] for i, s in short))
"""
SPLIT = {
    "products": """
short = m.short = pyo.Var([0, 1], S, bounds=(0, None))
m.need = pyo.Constraint(S, [0, 1], rule=lambda m, s, i: m.stock[i] + short[i, s] >= DEMAND[s])
m.room, cost = pyo.Constraint(expr=sum(m.stock.values()) <= 200), sum(m.stock.values())
""",
    "months": """
m.day, short, cost = pyo.Block(S, [0, 1]), {}, 2 * m.stock[0]
for (s, i), b in m.day.items():
    short[i, s] = b.short = pyo.Var(bounds=(0, None))
    b.need = pyo.Constraint(expr=m.stock[0] + b.short >= DEMAND[s])
""",
}


@pytest.mark.parametrize("way", SPLIT)
def test_a_scenario_may_fall_into_several_blocks(way, answer):
    study = answer(text := TWICE.format(SPLIT[way]), "study")
    assert [study[key] for key in ("objective", "evpi", "vss")] == pytest.approx([41.6, 14.4, 5.04])
    assert answer(text, "solve", "--cvar", 0.9, 1)["objective"] == pytest.approx(116)


def test_a_row_that_joins_scenarios_is_named(answer, tmp_path, capsys):
    text = STATED["attribute"] + "\nmean = sum(CHANCE[s] * m.day[s].short for s in CHANCE)\n"
    limit = "m.rule = pyo.Constraint(expr=m.day['high'].short <= m.day['peak'].short)"
    study = answer(text + limit, "study")
    assert "The row 'rule' joins several scenarios" in study["assumptions"][0]
    text += "m.paid = pyo.Var(); m.bill = pyo.Constraint(expr=m.paid == m.stock + 3 * mean)\n"
    (tmp_path / "m.py").write_text(START + text + "m.cost.set_value(m.paid)")
    assert main(["study", str(tmp_path / "m.py"), "-q"]) == 2
    assert "'bill' joins several scenarios" in capsys.readouterr().err


def test_a_creator_without_probabilities_is_told_so():
    def silent(name):
        model = farmer(name)
        del model._mpisppy_probability
        return model

    solved = solve_scenarios(silent, HARVESTS)
    trial = evaluate_scenarios(silent, HARVESTS, solved.first_stage)
    for found in solved, trial, study_scenarios(silent, HARVESTS):
        assert "equally likely" in found.assumptions[0] and "equally likely" in repr(found)
    assert not solve_scenarios(farmer, HARVESTS).assumptions


def test_a_scenario_of_mpisppy_keeps_its_constant_and_its_bounds(answer):
    text = MPISPPY.replace("3 * m.short", "3 * m.short + DEMAND[name]")
    text = text.replace("(0, 100)", "(0, 20 if name == 'usual' else 100)")
    costs = answer(text, "study")["costs"]
    assert [row["cost"] for row in costs] == pytest.approx([20, 140, 380])
    assert [row["wait_and_see"] for row in costs] == pytest.approx([20, 80, 200])


def test_a_row_without_second_stage_terms_stays_with_its_scenario(answer):
    text = STATED["attribute"].replace("m.stock + b.short", "m.stock + int(s != 'high') * b.short")
    study = answer(text, "study")
    assert [row["wait_and_see"] for row in study["costs"]] == pytest.approx([10, 40, 100])
    assert study["vss"] is None and "it breaks the row '*.need'" in study["message"]


def test_a_quadratic_first_stage_is_no_scenario(answer):
    text = STATED["parameter"].replace("expr=m.stock + sum", "expr=m.stock**2 / 4 + sum")
    study = answer(text, "study")
    assert len(study["costs"]) == 3 and study["first_stage"] == pytest.approx({"stock": 6}, 1e-2)
    assert study["objective"] == pytest.approx(9 + 3 * 7.6, 1e-4)


def test_variables_and_rows_outside_the_blocks_go_to_their_scenario(answer):
    text = STATED["attribute"].replace(
        "m.cost =",
        "m.paid = pyo.Var(list(CHANCE))\n"
        "m.bill = pyo.Constraint(list(CHANCE), rule=lambda m, s: m.paid[s] >= 3 * m.day[s].short)\n"
        "m.cost =",
    )
    study = answer(text.replace("CHANCE[s] * 3 * m.day[s].short", "CHANCE[s] * m.paid[s]"), "study")
    assert [study[key] for key in ("objective", "evpi", "vss")] == pytest.approx([20.8, 7.2, 2.52])


def test_a_flat_model_is_matched_by_name_in_any_order(answer):
    text = """
m = pyo.ConcreteModel()
m.stock, total = pyo.Var(bounds=(0, 100)), 0
for s, demand, step in ("wet", 10, 1), ("dry", 30, -1):
    own = {"short": pyo.Var(bounds=(0, None)), "left": pyo.Var(bounds=(0, None))}
    for name in list(own)[::step]:
        m.add_component(f"{name}_{s}", own[name])
    balance = m.stock + own["short"] - own["left"]
    m.add_component(f"need_{s}", pyo.Constraint(expr=step * balance == step * demand))
    total += 3 * own["short"] / 2
m.cost = pyo.Objective(expr=m.stock + total)
"""
    study = answer(text, "study", "--first-stage", "stock")
    assert study["mean_first_stage"] == pytest.approx({"stock": 20})
    assert (study["objective"], study["vss"]) == pytest.approx((30, 5))
