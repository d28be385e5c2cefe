"""Which blocks are decomposed, and which stay in the master."""

from __future__ import annotations

from pyomo_isparse.backends.select import is_highs
from pyomo_isparse.clock import Clock
from pyomo_isparse.options import Options
from pyomo_isparse.presolve.base import Reduction
from pyomo_isparse.presolve.digits import with_digits
from pyomo_isparse.presolve.levels import with_levels
from pyomo_isparse.presolve.merging import merge
from pyomo_isparse.presolve.splitting import split
from pyomo_isparse.problem import Block, Problem

#: The steps that change the blocks, in order: before scaling, and after it.
SHAPING, LINKING = [split, merge], [with_levels, with_digits]
#: The share of the model, by nonzeros, that inexact blocks may bring into the master.
_INEXACT_SHARE = 0.1
#: The nonzeros of an LP that is worth decomposing. A smaller one gets an exact vertex at once.
_LARGE_LP = 100_000


def inexact_blocks(problem: Problem) -> list[int]:
    """Blocks with integer variables and links that are not binary: no cuts are exact for them."""
    plain = problem.first.binary | (problem.first.lower == problem.first.upper)
    return [
        index
        for index, block in enumerate(problem.blocks)
        if isinstance(block, Block)
        and block.program.integer.any()
        and not plain[block.linking].all()
    ]


def linear_blocks(problem: Problem) -> list[int]:
    """Blocks that a MIP solver can take as they are."""
    return [
        index
        for index, block in enumerate(problem.blocks)
        if isinstance(block, Block) and block.program.hessian is None
    ]


def why_whole(problem: Problem, options: Options) -> str | None:
    """The reason not to decompose a model that one solver can take, if there is one."""
    if options.method == "extensive":
        return "the option method asks for it"
    sizes = _sizes(problem)
    if not sizes:
        return "the model has no blocks"
    inexact = inexact_blocks(problem)
    if sum(sizes[index] for index in inexact) > _INEXACT_SHARE * sum(sizes):
        name = problem.blocks[inexact[0]].name.removeprefix("block ")
        return f"block {name} has integer variables, and depends on variables that are not binary"
    if not len(problem.first.cost) and len(sizes) == 1:
        return "the model is one block"
    if _insists(options):
        return None
    if len(sizes) == 1:
        return "there is only one block"
    blocks = (block for block in problem.blocks if isinstance(block, Block))
    integer = problem.first.integer.any() or any(b.program.integer.any() for b in blocks)
    if not integer and sum(sizes) < _LARGE_LP:
        return "the model has no integer variables"
    return None


def fits_one_solver(problem: Problem) -> bool:
    """Whether the extensive form is an LP, a MIP or a QP without integers."""
    if len(linear_blocks(problem)) == len(problem.blocks):
        return True
    return not problem.first.integer.any() and all(
        isinstance(block, Block) and not block.program.integer.any() for block in problem.blocks
    )


def races(problem: Problem, options: Options) -> bool:
    """Whether HiGHS gets the whole model beside the decomposition."""
    own_choice = not _insists(options) and options.comm is None and is_highs(options.master_solver)
    return own_choice and len(linear_blocks(problem)) == len(problem.blocks)


def reshaped(problem: Problem, options: Options, clock: Clock) -> Reduction:
    """With its blocks split and merged. `problem` is in the user's units."""
    reduction = Reduction(problem)
    for step in SHAPING if _may_change_blocks(options) else ():
        reduction = reduction.then(step(reduction.problem, clock))
    return reduction


def relinked(problem: Problem, options: Options, clock: Clock) -> Reduction:
    """With binary links for the integer blocks that can have them. `problem` is scaled."""
    reduction = Reduction(problem)
    for step in LINKING if _may_change_blocks(options) else ():
        reduction = reduction.then(
            step(reduction.problem, inexact_blocks(reduction.problem), clock)
        )
    return reduction


def _may_change_blocks(options: Options) -> bool:
    """Checkpoints, ranks, the paper's methods and users' own families know the user's blocks."""
    named = options.cuts not in ("auto", ()) or options.support_rule != "auto"
    kept = named or options.support_size != "auto" or options.checkpoint or options.comm is not None
    return options.presolve and options.reformulate and not kept and options.method != "extensive"


def _sizes(problem: Problem) -> list[int]:
    return [
        block.program.matrix.nnz + len(block.program.cost) + block.technology.nnz
        for block in problem.blocks
        if isinstance(block, Block)
    ]


def _insists(options: Options) -> bool:
    """Whether the options ask for something that only decomposition gives."""
    wishes = options.cuts, options.support_rule, options.support_size, options.stabilization
    asked = options.method == "benders" or options.root_only or bool(options.checkpoint)
    return asked or any(wish != "auto" for wish in wishes)
