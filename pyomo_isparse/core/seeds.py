"""Turns any integer into a seed for random draws."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from pyomo_isparse.errors import OptionError


def check_seed(seed: Any) -> int:
    """A seed that `numpy.random.default_rng` takes: `seed` itself, unless that is negative."""
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise OptionError(f"seed is {seed!r}; it must be a whole number.")
    number = int(seed)
    return number if number >= 0 else (-number << 128) + 1


def first_draw(seed: Any, needed: int) -> int:
    """The first of the `needed` consecutive scenario numbers that belong to `seed`.

    The numbers stay below 2**32, so that a creator can seed any generator with them. Seeds from 0
    take the runs in turn, and a seed for which none is left picks one at random.
    """
    seed, runs = check_seed(seed), 2**32 // needed
    return needed * (seed if seed < runs else int(np.random.default_rng(seed).integers(runs)))
