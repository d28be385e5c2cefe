"""The directions in which a program's solutions can move without end."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_isparse.core import curves as layout
from pyomo_isparse.core.problem import Floats, Program


def directions(program: Program) -> Program:
    """The program over the rays of `program` within a unit box. It is negative if one descends.

    A perspective is a cone, and stays. The argument of any other curve may only move downhill.
    """

    def cone(bounds: Floats, absent: float) -> Floats:
        return np.where(np.isfinite(bounds), 0.0, absent)

    rays = Program(
        program.cost,
        cone(program.lower, -1.0),
        cone(program.upper, 1.0),
        np.zeros_like(program.integer),
        program.matrix,
        cone(program.row_lower, -np.inf),
        cone(program.row_upper, np.inf),
    )
    if program.hessian is not None:
        zeros = np.zeros(len(program.cost))
        rays = rays.with_rows(program.hessian, zeros, zeros)
    if (curves := program.curves) is None:
        return rays
    is_cone = curves.has_scale & ~curves.numbers[:, [layout.OFFSET, layout.REST]].any(axis=1)
    exponent, _, slope = curves.numbers[~is_cone, :3].T
    argument, value, _ = curves.columns[~is_cone].T
    downhill = np.sign(slope) * np.where(exponent < 1, 1, np.where(exponent == layout.EXP, -1, 0))
    rays.lower[argument[downhill >= 0]] = rays.lower[value] = 0.0
    rays.upper[argument[downhill <= 0]] = 0.0
    return replace(rays, curves=layout.Curves.joined([curves[is_cone]]))
