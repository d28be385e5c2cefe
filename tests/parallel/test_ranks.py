import json

import pytest

from benchmarks import catalog
from benchmarks.field.chronological import power_system
from benchmarks.field.nonlinear import power_with_heat_rates
from pyomo_isparse import solve_scenarios
from tests.convex.test_combinations import BEST, solved
from tests.methods.test_combinations import KINDS
from tests.methods.truth import extensive
from tests.parallel import studies
from tests.parallel.launching import launch, needs_mpi
from tests.parallel.studies import depots, names

RANKS = 3
pytestmark = needs_mpi


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    solve_scenarios(depots, names(4), checkpoint=folder / "serial", root_only=True)
    solve_scenarios(studies.alike, names(4), checkpoint=folder / "merged", root_only=True)
    code, _, errors = launch(RANKS, "-m", "tests.parallel.program", folder=folder)
    assert code == 0, errors
    return folder


@pytest.fixture(scope="module")
def answers(folder):
    """By case, the answer of each rank."""
    ranks = [json.loads((folder / f"rank{rank}.json").read_text()) for rank in range(RANKS)]
    return {case: [rank[case] for rank in ranks] for case in ranks[0]}


def agreed(answers):
    """Rank 0's answer, once the others have proved to be the same, and silent."""
    for answer in answers:
        assert "error" not in answer, answer
        assert {**answer, "log": "", "built": []} == {**answers[0], "log": "", "built": []}
    assert [bool(answer["log"]) for answer in answers] == [True, False, False]
    return answers[0]


def assert_optimal(answer, expected):
    assert answer["status"] == "optimal"
    assert answer["objective"] == pytest.approx(expected, rel=1e-6)
    assert answer.get("loaded", expected) == pytest.approx(expected, rel=1e-6)


def optimum(count=4, kind="plain"):
    return studies.optimum(studies.extensive_form(depots, count, kind=kind))


@pytest.mark.parametrize("way", ["joined", "apart"])
@pytest.mark.parametrize(
    "kind", ["plain", "integer", "inexact", "quadratic", "weighted", "first_only"]
)
def test_all_ranks_return_the_optimum(answers, way, kind):
    answer = agreed(answers[f"{way} {kind}"])
    assert_optimal(answer, optimum(kind=kind))
    assert ("Gathering all blocks" in answer["log"]) == ((way, kind) == ("apart", "inexact"))
    assert ("are left out: each rank keeps" in answer["log"]) == (
        way == "apart" and kind != "inexact"
    )
    assert answer["method"] == "benders" or kind != "plain"


@pytest.mark.parametrize("case", ["levels", "digits", "boxes"])
def test_ranks_keep_the_reductions(answers, case):
    answer, truth = agreed(answers[case]), extensive(model := KINDS[case][0]())
    assert_optimal(answer, model.cost.sense * truth.value)
    assert KINDS[case][1] in answer["log"] and "fall into" in answer["log"]


@pytest.mark.parametrize("way", ["joined", "apart"])
def test_more_ranks_than_blocks(answers, way):
    assert_optimal(agreed(answers[f"{way} few"]), optimum(2))


@pytest.mark.parametrize("way", ["joined", "apart"])
def test_formulas(answers, way):
    assert_optimal(agreed(answers[f"{way} formulas"]), studies.best_shares(4))


def test_pieces_of_time(answers):
    answer = agreed(answers["through time"])
    assert_optimal(answer, extensive(power_system(1, 120)).value)
    assert "Cut through time" in answer["log"] and answer["method"] == "benders"


def test_convex_blocks(answers):
    assert_optimal(agreed(answers["joined curves"]), BEST)
    assert_optimal(answers["apart curves"][-1], BEST)


def test_convex_pieces_of_time(answers):
    answer = agreed(answers["curves through time"])
    assert_optimal(answer, solved(power_with_heat_rates(1, 120), rel_gap=1e-8).objective)
    assert "Cut through time" in answer["log"] and answer["method"] == "benders"


def test_tables(answers):
    expected = studies.optimum(catalog.build("lla-150-12-6-0.3-s1"))
    assert_optimal(agreed(answers["joined tables"]), expected)


@pytest.mark.parametrize("case", ["joined named cuts", "joined own messages"])
def test_other_settings(answers, case):
    assert_optimal(agreed(answers[case]), optimum())


def test_a_communicator_of_one_rank_solves_alone(answers):
    for answer in answers["joined alone"]:
        assert_optimal(answer, optimum())
        assert "optimal" in answer["log"] and "ranks" not in answer["log"]


def test_each_rank_builds_only_its_own_scenarios(answers):
    assert [answer["built"] for answer in answers["apart plain"]] == [["s0", "s3"], ["s1"], ["s2"]]


@pytest.mark.parametrize(
    ("kind", "status", "words"),
    [
        ("infeasible", "infeasible", "Block s1"),
        ("crossed_bounds", "infeasible", "Block s1"),
        ("torn", "infeasible", "no first-stage choice"),
        ("unbounded", "unbounded", "Gathering all blocks"),
    ],
)
def test_without_an_optimum(answers, kind, status, words):
    answer = agreed(answers[f"apart {kind}"])
    assert answer["status"] == status
    assert words in answer["log"]


@pytest.mark.parametrize("case", ["no time", "time limit", "ctrl-c 0", "ctrl-c 1", "ctrl-c all"])
def test_a_stop_reaches_all_ranks(answers, case):
    answer = agreed(answers[case])
    assert answer["status"] == ("time_limit" if "time" in case else "interrupted")
    assert answer["loaded"] == pytest.approx(answer["objective"])


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("block error 0", "KeyError: 'lost'"),
        ("block error 1", "KeyError: 'lost'"),
        ("odd error", "Stubborn: this and that"),
        ("exit", "SystemExit: enough"),
        ("creator error", "ZeroDivisionError"),
        ("reading error", "ModelError: Model 'unknown' has 2 active objectives"),
        ("other model", "ModelError: The model on rank 2 differs"),
        ("other names", "OptionError: scenario_names on rank 2 differs"),
        ("bad logfile", "OptionError: Cannot write the logfile"),
        ("bad checkpoint", "not an isparse checkpoint"),
        ("bad solver", "no_such_solver"),
    ],
)
def test_an_error_on_one_rank_is_raised_on_all(answers, case, words):
    assert [words in answer["error"] for answer in answers[case]] == [True] * RANKS


def test_an_error_shows_where_it_arose(answers):
    cause = answers["block error 1"][0]["cause"]
    assert "on rank 1" in cause and "in raising" in cause


def test_checkpoints_pass_between_any_numbers_of_ranks(answers, folder, capsys):
    assert_optimal(agreed(answers["resume"]), optimum())
    assert_optimal(agreed(answers["save"]), optimum())
    result = solve_scenarios(depots, names(4), checkpoint=folder / "saved", tee=True)
    assert result.objective == pytest.approx(optimum())
    for log in answers["resume"][0]["log"], capsys.readouterr().out:
        assert "cuts of 4 blocks" in log and "Dropped" not in log


def test_a_checkpoint_on_merged_blocks_resumes_on_ranks(answers):
    log = agreed(answers["resume merged"])["log"]
    assert "Gathering all blocks" in log and "cuts of 1 block." in log and "Dropped" not in log


def test_one_rank_writes_files(folder):
    assert [path.name for path in folder.glob("log*")] == ["log0"]
    assert not list(folder.glob("*.partial"))
