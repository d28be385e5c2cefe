"""Digests of a problem's parts, which are the same on every machine.

Checkpoints store them, so a change here makes every saved cut look out of date.
"""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.problem import Block, FunctionBlock, Problem, Program

_SAMPLES = 64


def digest(*parts: Any) -> bytes:
    """SHA-256 of bytes, numbers, arrays and matrices. Numbers count by value, not by type."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, csr_array):
            part = digest(part.shape, part.indptr, part.indices, part.data)
        elif not isinstance(part, bytes):
            part = (np.asarray(() if part is None else part, float) + 0.0).astype("<f8").tobytes()
        state.update(len(part).to_bytes(8, "little"))
        state.update(part)
    return state.digest()


def of_constraints(program: Program) -> bytes:
    """Everything but the objective."""
    columns = program.lower, program.upper, program.integer
    return digest(*columns, program.matrix, program.row_lower, program.row_upper)


def of_block(block: Block) -> bytes:
    program = block.program
    return digest(
        block.linking, of_constraints(program), program.cost, program.hessian, block.technology
    )


def of_problem(problem: Problem) -> bytes:
    """Tells two readings of a model apart. Formulas are only sampled, so it proves nothing."""
    first = problem.first
    blocks = (of_block(b) if isinstance(b, Block) else _sampled(b) for b in problem.blocks)
    return digest(problem.sense, problem.offset, first.cost, of_constraints(first), *blocks)


def _sampled(block: FunctionBlock) -> bytes:
    points = np.random.default_rng(0).integers(0, 2, (_SAMPLES, len(block.linking))).astype(float)
    # Processors differ in the last bits of functions such as exp.
    with np.errstate(over="ignore"):
        return digest(block.linking, np.nan_to_num(block.function(points).astype(np.float32)))
