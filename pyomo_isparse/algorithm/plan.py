"""Which blocks are decomposed, and which stay in the master."""

from __future__ import annotations

from pyomo_isparse.options import Options
from pyomo_isparse.problem import Block, Problem

#: The share of the model, by nonzeros, that inexact blocks may bring into the master.
_INEXACT_SHARE = 0.1
#: Nonzeros of a first stage that is no burden, and of an LP that is worth decomposing.
_SMALL = 1000
_LARGE_LP = 100_000
#: Blocks with less than this many times the first stage's nonzeros hardly slow a MIP solver down.
_FEW_TIMES = 50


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
    sizes = _sizes(problem)
    if not sizes:
        return "the model has no blocks"
    inexact = inexact_blocks(problem)
    if sum(sizes[index] for index in inexact) > _INEXACT_SHARE * sum(sizes):
        name = problem.blocks[inexact[0]].name
        return f"block {name} has integer variables, and depends on variables that are not binary"
    if not len(problem.first.cost) and len(sizes) == 1:
        return "the model is one block"
    if _insists(options):
        return None
    if len(sizes) == 1:
        return "there is only one block"
    if problem.first.matrix.nnz > max(sum(sizes), _SMALL):
        return "most of the model lies outside the blocks"
    blocks = (block for block in problem.blocks if isinstance(block, Block))
    integer = problem.first.integer.any() or any(b.program.integer.any() for b in blocks)
    if not integer and sum(sizes) < _LARGE_LP:
        return "the model has no integer variables"
    return None


def first_stage_dominates(problem: Problem, options: Options) -> bool:
    """Whether the first stage is rich in rows and the blocks add little, as in unit commitment."""
    first = problem.first
    return (
        not _insists(options)
        and len(linear_blocks(problem)) == len(problem.blocks)
        and len(first.row_lower) >= max(10, first.integer.sum() / 2)
        and sum(_sizes(problem)) < _FEW_TIMES * first.matrix.nnz
    )


def _sizes(problem: Problem) -> list[int]:
    return [
        block.program.matrix.nnz + len(block.program.cost) + block.technology.nnz
        for block in problem.blocks
        if isinstance(block, Block)
    ]


def _insists(options: Options) -> bool:
    """Whether the options ask for something that only decomposition gives."""
    wishes = options.cuts, options.support_rule, options.support_size, options.stabilization
    return any(wish != "auto" for wish in wishes) or options.root_only or bool(options.checkpoint)
