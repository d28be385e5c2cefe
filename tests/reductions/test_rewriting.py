"""Soft switches and flow bounds keep a block's value at every vertex of its cube."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array

from pyomo_isparse.backends.highs import HighsSolver
from pyomo_isparse.blocks.linear import LinearOracle
from pyomo_isparse.blocks.shared import SharedProgram
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.options import Options
from pyomo_isparse.reductions.rewriting import Rewriter, applied
from tests.blocks.blocks import block_of, facilities, general, optimum, program_of, values
from tests.kernels.cubes import cube
from tests.reductions.spellings import SPELLINGS

SIZE = 3
FIRST = program_of(0, np.zeros((0, SIZE)), 0, 0, upper=1, integer=True)


def servers(rng, clients=4):
    """Clients go to servers, whose overload has a price. A 1 closes some of the servers."""
    loads = np.kron(np.eye(SIZE), np.ones(clients)) * rng.integers(1, 6, SIZE * clients)
    served = np.hstack([np.tile(np.eye(clients), SIZE), np.zeros((clients, SIZE))])
    present, opens = rng.random(clients) < 0.8, rng.random(SIZE) < 0.7
    present[0] = True
    exactly = rng.random(clients) < 0.7
    program = program_of(
        np.append(-rng.integers(0, 9, SIZE * clients), rng.integers(1, 5, SIZE)),
        np.vstack([served, np.hstack([loads, -np.eye(SIZE)])]),
        np.append(np.where(exactly, present, -math.inf), np.full(SIZE, -math.inf)),
        np.append(present * np.where(exactly, 1, 2), np.where(opens, 0, 8)),
        upper=np.append(np.ones(SIZE * clients), np.full(SIZE, math.inf)),
        integer=np.arange(SIZE * clients + SIZE) < SIZE * clients * rng.integers(2),
    )
    return block_of(
        program, np.vstack([np.zeros((clients, SIZE)), np.diag(np.where(opens, -8, 8))])
    )


def network(rng, nodes=4):
    """A ring in both directions, whose first arcs must be built, and a dear way around it."""
    arcs = [(i, (i + step) % nodes) for step in (1, -1) for i in range(nodes)] + [(0, 2)]
    balance = np.zeros((nodes, len(arcs)))
    for arc, (tail, head) in enumerate(arcs):
        balance[tail, arc], balance[head, arc] = 1, -1
    supply = rng.integers(1, 5) * np.array([1, 0, -1, 0])
    program = program_of(
        np.append(rng.integers(0, 9, 2 * nodes), 40),
        np.vstack([balance, np.eye(SIZE, len(arcs)) + np.eye(SIZE, len(arcs), nodes)]),
        np.append(supply, np.full(SIZE, -math.inf)),
        np.append(supply, np.zeros(SIZE)),
    )
    return block_of(program, np.vstack([np.zeros((nodes, SIZE)), -50 * np.eye(SIZE)]))


def check(block):
    """What was applied, and the relaxation in the middle of the cube before and after."""
    recourse = pickle.loads(pickle.dumps(Rewriter(FIRST, Options())(block)))
    oracle = LinearOracle("b", recourse, SharedProgram(HighsSolver(), Clock()))
    for point, truth in zip(cube(SIZE), values(block, integral=True), strict=True):
        _, value, columns = oracle.exact(point, 1e-8)
        assert value == pytest.approx(truth, abs=1e-6)
        if value < math.inf:
            own = recourse.restored(columns, point)
            assert block.program.violation(own, block.technology @ point) <= 1e-7
            assert block.program.value(own) == pytest.approx(truth, abs=1e-6)
            assert own == pytest.approx(block.program.rounded(own))
    middle = np.full(SIZE, 0.05)
    return (
        applied(recourse),
        oracle.relaxed(middle)[0],
        optimum(block.program, block.technology @ middle),
    )


@pytest.mark.parametrize("spelled", SPELLINGS)
@pytest.mark.parametrize(("kind", "name"), [(servers, "soft switches"), (network, "flow bounds")])
def test_the_structure_is_found_however_it_is_written(kind, name, spelled):
    rng, gains = np.random.default_rng(0), []
    for _ in range(4):
        names, after, before = check(spelled(kind(rng), rng))
        assert name in names
        gains.append(after - before)
    assert min(gains) > -1e-7 and max(gains) > 0.1


def changed(block, part, place, value):
    entries = getattr(block.program, part)
    entries = entries.toarray() if part == "matrix" else entries.copy()
    entries[place] = value
    program = replace(block.program, **{part: csr_array(entries) if part == "matrix" else entries})
    return replace(block, program=program)


SLACKS = slice(-SIZE, None)
NEAR_MISSES = {
    "a slack in a second row": (servers, "matrix", (0, SLACKS), 0.01),
    "a slack with a limit": (servers, "upper", SLACKS, 3),
    "room while the switch is off": (servers, "row_upper", SLACKS, 9),
    "a cycle that pays": (network, "cost", [0, 5], -9),
    "an arc that gains": (network, "matrix", (1, 0), -1.5),
    "an arc in a third row": (network, "matrix", (3, 0), 1),
    "a least flow on a cycle": (network, "row_lower", SLACKS, -10),
    "an integer arc": (network, "integer", 0, True),
}


@pytest.mark.parametrize("case", NEAR_MISSES)
def test_a_near_miss_is_left_alone(case):
    kind, *change = NEAR_MISSES[case]
    rng = np.random.default_rng(1)
    for _ in range(2):
        assert not {"soft switches", "flow bounds"} & set(check(changed(kind(rng), *change))[0])


def test_a_slack_that_pays_is_left_alone():
    block = changed(servers(np.random.default_rng(2)), "cost", SLACKS, -1)
    assert not Rewriter(FIRST, Options())(block).rewrites


@pytest.mark.parametrize("spelled", SPELLINGS)
def test_other_blocks_keep_their_values(spelled):
    rng = np.random.default_rng(3)
    for _ in range(4):
        for block in general(rng, SIZE), facilities(rng, SIZE, penalty=rng.choice([0, 20])):
            _, after, before = check(spelled(block, rng))
            assert after >= before - 1e-7


def test_one_option_turns_it_off():
    assert not Rewriter(FIRST, Options(reformulate=False))(
        servers(np.random.default_rng(0))
    ).rewrites
