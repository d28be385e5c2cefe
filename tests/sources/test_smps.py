import itertools

import pyomo.environ as pyo
import pytest

from pyomo_isparse import FormatError, read_smps
from pyomo_isparse.sources import smps
from tests.sources import samples
from tests.sources.samples import CORE, EXPLICIT_TIME, PRODUCT_STOCH, STOCH, TIME, changed, content


@pytest.fixture
def read(tmp_path):
    return lambda **texts: read_smps(samples.write_smps(tmp_path, **texts))


def two_scenarios(first, second="", header="SCENARIOS", parent="ROOT"):
    return (
        f"{header}\n SC a ROOT 0.25 LATER\n {first}\n SC b {parent} 0.75 LATER\n {second}\nENDATA"
    )


def test_sample(read):
    model = read()
    assert (list(model.x), list(model.rows)) == (["near", "far"], ["budget"])
    assert list(model.scenario) == ["low", "high"]
    assert list(model.scenario["low"].y) == ["ship", "buy"]
    assert content(model)["high"] == (0.75, {"ship": 1, "buy": 6})
    assert samples.optimum(model) == pytest.approx(samples.OPTIMUM)


@pytest.mark.parametrize(
    ("line", "mode", "key", "value"),
    [
        ("B demand 4", "", "rows[demand]", (4, {"ship": 1, "buy": 1}, None)),
        ("rhs demand 4 link 1", "REPLACE", "rows[demand]", (4, {"ship": 1, "buy": 1}, None)),
        ("B demand 4", "ADD", "rows[demand]", (6, {"ship": 1, "buy": 1}, None)),
        ("B demand 4", "MULTIPLY", "rows[demand]", (8, {"ship": 1, "buy": 1}, None)),
        ("B mix 1", "", "rows[mix]", (1, {"ship": 1}, 7)),
        ("R mix -2", "", "rows[mix]", (-2, {"ship": 1}, 0)),
        ("R demand 3", "", "rows[demand]", (2, {"ship": 1, "buy": 1}, 5)),
        ("ship mix 2", "ADD", "rows[mix]", (0, {"ship": 3}, 6)),
        ("far mix 2", "", "rows[mix]", (0, {"ship": 1, "far": 2}, 6)),
        ("buy mix 2", "ADD", "rows[mix]", (0, {"ship": 1, "buy": 2}, 6)),
        ("buy demand 0", "", "rows[demand]", (2, {"ship": 1}, None)),
        ("UP BND buy 3", "", "y[buy]", (0, 3, False)),
        ("UP BND buy 3", "ADD", "y[buy]", (0, 23, False)),
        ("UP buy 1e30", "", "y[buy]", (0, None, False)),
        ("buy BND 3", "", "y[buy]", (0, 3, False)),
        ("LO BND buy -3", "", "y[buy]", (-3, 20, False)),
        ("FX BND buy 3", "", "y[buy]", (3, 3, False)),
    ],
)
def test_a_change_reaches_its_scenario_alone(read, line, mode, key, value):
    found = content(read(stoch=two_scenarios(line, header=f"SCENARIOS DISCRETE {mode}")))
    unchanged = content(read(stoch=two_scenarios("")))
    assert found[f"scenario[a].{key}"] == value
    assert {k: v for k, v in found.items() if "[a]" not in k} == {
        k: v for k, v in unchanged.items() if "[a]" not in k
    }


def test_a_scenario_inherits_from_its_parent(read):
    found = content(read(stoch=two_scenarios("B demand 4 link 1", "B link 2", parent="a")))
    assert (found["scenario[b].rows[demand]"][0], found["scenario[b].rows[link]"][2]) == (4, 2)
    assert found["scenario[a].rows[link]"][2] == 1


def test_random_first_stage_costs_and_constants_count_by_their_mean(read):
    cost = content(read(stoch=two_scenarios("near cost 7\n B cost -30")))["objective"][1]
    assert (cost["near"], cost["far"], cost[1]) == (4, 2, 15)


def test_a_root_scenario_may_restate_the_first_stage(read):
    stoch = two_scenarios("B budget 1\n UP BND far 0", parent="a").replace("LATER", "NOW", 1)
    model = read(stoch=stoch)
    assert (model.rows["budget"].ub, model.x["far"].ub) == (1, 0)


def test_independent_distributions_multiply(read):
    model = read(stoch=PRODUCT_STOCH)
    found = [
        (
            block.rows["demand"].lb,
            block.y["buy"].ub,
            samples.terms(block.rows["link"].body),
            block.probability.value,
        )
        for block in model.scenario.values()
    ]
    outcomes = itertools.product([(3, 0.25), (7, 0.75)], [8, 9], [(-2, 0.1), (-1, 0.9)])
    assert found == [
        (demand, most, {"near": -5, "far": far, "ship": 1}, pytest.approx(p * 0.5 * q))
        for (demand, p), most, (far, q) in outcomes
    ]


@pytest.mark.parametrize(
    "texts",
    [
        {"time": EXPLICIT_TIME},
        {"time": changed(TIME, "budget", "cost  ")},
        {"time": changed(TIME, "IMPLICIT", "LP")},
        {"stoch": STOCH.replace("ROOT  ", "'ROOT'")},
        {"stoch": STOCH.replace("LATER", "")},
        {"stoch": STOCH.replace("LATER", "PERIOD2")},
        {"stoch": changed(STOCH, "LATER", "STAGE1").replace("LATER", "STAGE2")},
        {"stoch": STOCH.replace("B    ", "RIGHT")},
        {"core": changed(CORE, "RHS", "RHS B").replace("    B  ", "       ")},
        {"stoch": STOCH.replace("SCENARIOS     DISCRETE", "scenarios").replace("SC ", "sc ")},
    ],
)
def test_other_spellings(read, texts):
    assert content(read(**texts)) == content(read())


@pytest.mark.parametrize("name", ["SC", "BL", "UP", "RHS", "b y"])
@pytest.mark.parametrize("stoch", [STOCH, PRODUCT_STOCH])
def test_a_column_may_be_named_like_a_keyword_or_hold_a_space(read, name, stoch):
    renamed = read(
        core=CORE.replace("buy", name.ljust(3)), stoch=stoch.replace("buy", name.ljust(3))
    )
    assert samples.optimum(renamed) == pytest.approx(samples.optimum(read(stoch=stoch)))


def test_sense_and_quadratic_costs(read):
    core = changed(CORE, "ENDATA", "OBJSENSE MAX\nQUADOBJ\n near far 1\n near buy 2\nENDATA")
    model = read(core=core)
    assert model.objective.sense == pyo.maximize
    assert content(model)["low"][1] == {"ship": 1, "buy": 5, ("buy", "near"): 2}
    assert content(model)["objective"][1]["far", "near"] == 1


@pytest.mark.parametrize(("low", "warned"), [("0.249999", False), ("0.249", True)])
def test_rounded_probabilities_are_scaled(read, caplog, low, warned):
    model = read(stoch=changed(STOCH, "0.25", low))
    assert sum(b.probability.value for b in model.scenario.values()) == pytest.approx(1, abs=1e-15)
    assert ("add up to 0.999," in caplog.text) == warned


@pytest.mark.parametrize(
    ("text", "old", "new", "line", "message"),
    [
        (TIME, "ENDATA", " near mix LAST\nENDATA", 5, "must start at a later column"),
        (TIME, "    ship      demand                   LATER\n", "", 3, "has 1 stage"),
        (TIME, "ship", "boat", 4, "unknown column 'boat'"),
        (TIME, "near", "far ", 3, "first column"),
        (TIME, "demand", "link  ", 4, "row 'demand' is in the first period"),
        (TIME, "ENDATA\n", "", 4, "cut off"),
        (EXPLICIT_TIME, "    far       NOW\n", "", 13, "'far' of the core is in no period"),
        (EXPLICIT_TIME, "far       NOW", "far SOON", 13, "unknown period"),
        (STOCH, "ENDATA\n", "", 7, "cut off"),
        (STOCH, "demand    3", "need 3", 4, "unknown row 'need'"),
        (STOCH, "buy", "bye", 7, "unknown column or right-hand side 'bye'"),
        (STOCH, "LATER", "SOON", 3, "unknown period"),
        (STOCH, "ROOT", "high", 3, "unknown parent"),
        (STOCH, "SC high", "SC low ", 5, "two scenarios"),
        (STOCH, "0.25", "0.2", 3, "add up to 0.95"),
        (STOCH, "0.25", "-0.25", 3, "between 0 and 1"),
        (STOCH, "buy       cost", "B demand", 7, "two values"),
        (STOCH, "demand    3", "budget 3", 4, "first period"),
        (STOCH, "buy       cost", "buy budget", 7, "first period"),
        (STOCH, "buy       cost", "UP BND far", 7, "first period"),
        (STOCH, " SC low       ROOT      0.25           LATER\n", "", 3, "an SC line"),
        (STOCH, "ENDATA", "CHANCE\nENDATA", 8, "CHANCE sections"),
        (PRODUCT_STOCH, "LATER     0.9", "LAST 0.9", 11, "unknown period 'LAST'.*two stages"),
        (PRODUCT_STOCH, "DISCRETE", "NORMAL", 2, "'NORMAL' is not supported"),
        (PRODUCT_STOCH, "BLOCKS        DISCRETE", "BLOCKS MVNORMAL", 7, "not supported"),
        (PRODUCT_STOCH, "far       link      -1", "B demand 1", 12, "another distribution"),
        (PRODUCT_STOCH, "0.9", "0.8", 8, "block 'yield' add up to 0.9"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_faults_give_the_file_and_line(read, text, old, new, line, message):
    part = text.split()[0].lower()
    with pytest.raises(FormatError, match=rf"depots\.{part[:3]}, line {line}: .*{message}"):
        read(**{part: changed(text, old, new)})


def test_too_many_scenarios_are_refused_before_any_is_built(read):
    places = itertools.product(("ship", "buy"), ("demand", "link", "mix", "cost"))
    lines = [f" {column} {row} {k} LATER 0.1" for column, row in places for k in range(10)]
    with pytest.raises(FormatError, match=r"line 52: .*more than 100,000 scenarios"):
        read(stoch="\n".join(["INDEP DISCRETE", *lines, "ENDATA"]))


@pytest.mark.parametrize(
    ("name", "first", "second", "scenarios"),
    [
        ("farmer", 3, 6, 3),
        ("sizes3", 75, 75, 3),
        ("dcap233_200", 12, 27, 200),
        ("sslp_5_25_50", 5, 130, 50),
        ("sslp_15_45_5", 15, 690, 5),
        ("sslp_10_50_50", 10, 510, 50),
    ],
)
def test_public_instances_have_their_published_sizes(instances, name, first, second, scenarios):
    model = read_smps(instances / "SMPS" / f"{name}.cor")
    assert len(model.x) == first
    assert [len(block.y) for block in model.scenario.values()] == [second] * scenarios


@pytest.mark.parametrize(
    ("name", "solver", "value"),
    [
        ("farmer", "highs", -108390),
        ("farmer", "isparse", -108390),
        ("sslp_5_25_50", "isparse", -121.6),
    ],
)
def test_public_instances_have_their_known_optima(instances, name, solver, value):
    model = read_smps(instances / "SMPS" / f"{name}.tim")
    assert samples.optimum(model, solver) == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "scenarios", "value"),
    [("storm/stormg2-8", 8, 15535232), ("cargo/4node-16", 16, 423.0125)],
)
def test_the_slp_test_set_opens_as_it_is_laid_out(instances, name, scenarios, value):
    model = read_smps(instances / "SLP" / f"{name}.sto")
    assert len(model.scenario) == scenarios
    assert samples.optimum(model) == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "count"),
    [("storm/stormg2-1000", 1000), ("cargo/4node-4096", 4096), ("rand/rand1-2000", 2000)],
)
def test_its_large_instances_have_all_their_scenarios(instances, monkeypatch, name, count):
    monkeypatch.setattr(smps, "build_tree", lambda core, stages, nodes: nodes[1:])
    assert len(read_smps(instances / "SLP" / f"{name}.sto")) == count


@pytest.mark.parametrize(
    ("name", "message"),
    [
        *((f"SLP/{name}", "more than 100,000 scenarios") for name in ("20term", "ssn", "lands")),
    ],
)
def test_public_instances_that_are_out_of_reach(instances, name, message):
    with pytest.raises(FormatError, match=message):
        read_smps(instances / name)
