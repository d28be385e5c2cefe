"""Which blocks are decomposed, and which stay in the master."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from pyomo_isparse.backends.select import is_highs
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Block, Problem, inexact_blocks
from pyomo_isparse.options import Options
from pyomo_isparse.reductions.base import Reduction
from pyomo_isparse.reductions.digits import with_digits
from pyomo_isparse.reductions.levels import with_levels
from pyomo_isparse.reductions.listing import Listing, list_blocks
from pyomo_isparse.reductions.merging import merge
from pyomo_isparse.reductions.rewriting import Rewriter, applied, summary
from pyomo_isparse.reductions.splitting import split
from pyomo_isparse.reductions.steps import presolve

#: The steps that change the blocks, in order: before scaling, and after it.
SHAPING, LINKING = [split, merge], [with_levels, with_digits]
#: The share of the model, by nonzeros, that inexact blocks may bring into the master.
_INEXACT_SHARE = 0.1
#: The nonzeros of an LP that is worth decomposing. A smaller one gets an exact vertex at once.
_LARGE_LP = 100_000
#: The entries of the largest master for a search over boxes.
_DENSEST = 1_000_000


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
    if _is_inexact(problem):
        name = problem.blocks[inexact_blocks(problem)[0]].name.removeprefix("block ")
        return f"block {name} has integer variables, and depends on variables that are not binary"
    if not len(problem.first.cost) and len(sizes) == 1:
        return "the model is one block"
    if _insists(options):
        return None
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
    for step in SHAPING if may_change_blocks(options) else ():
        reduction = reduction.then(step(reduction.problem, clock))
    return reduction


class Plan(NamedTuple):
    """How a scaled problem is solved: whole, given a reason; else over boxes or by a master."""

    linked: Reduction
    reason: str | None = None
    #: The blocks that can be listed, for a search over boxes.
    boxes: dict[int, Listing] | None = None
    racing: bool = False


def choose_plan(problem: Problem, given: int, options: Options, clock: Clock) -> Plan:
    """The model had `given` blocks, before they were split and merged."""
    single = max(given, len(problem.blocks)) == 1 and not _insists(options)
    linked, listings = Reduction(problem), {}
    free = may_change_blocks(options) and not single
    if free:
        listings = list_blocks(problem, inexact_blocks(problem), clock)
        for step in LINKING:
            linked = linked.then(step(linked.problem, listings, clock))
    racing = races(problem, options)
    # A search over boxes may converge slowly, so it runs alone only on request.
    wanted = free and (racing or options.method == "benders") and not options.root_only
    if wanted and _is_inexact(linked.problem) and _suits_boxes(problem):
        return Plan(Reduction(problem), None, listings, racing)
    if not fits_one_solver(problem):
        return Plan(linked, racing=racing)
    reason = why_whole(linked.problem, options)
    return Plan(linked, reason or ("there is only one block" if single else None), None, racing)


def foretell(problem: Problem) -> list[str]:
    """What a solve with the default options would do before it starts cutting."""
    options, clock = Options(), Clock()
    shape = reshaped(problem, options, clock)
    linked, reason, boxes, _ = choose_plan(
        presolve(shape.problem, clock), len(problem.blocks), options, clock
    )
    if reason is not None:
        return [f"It will be solved whole: {reason}."]
    if boxes is not None:
        return [*shape.notes, "The search will branch on the blocks' continuous links."]
    blocks = (block for block in linked.problem.blocks if isinstance(block, Block))
    rewritten = map(Rewriter(linked.problem.first, options), blocks)
    return [*shape.notes, *linked.notes, *summary(map(applied, rewritten))]


def _is_inexact(problem: Problem) -> bool:
    """Whether the blocks that cuts cannot describe are too large to stay in the master."""
    inexact = replace(problem, blocks=[problem.blocks[k] for k in inexact_blocks(problem)])
    return sum(_sizes(inexact)) > _INEXACT_SHARE * sum(_sizes(problem))


def _suits_boxes(problem: Problem) -> bool:
    """Its master is dense."""
    size = (sum(problem.first.matrix.shape) + len(problem.blocks)) * len(problem.first.cost)
    return size <= _DENSEST and len(linear_blocks(problem)) == len(problem.blocks)


def may_change_blocks(options: Options) -> bool:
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
