"""The pool is in `cuts/pool.py`."""

from pyomo_isparse.cuts.pool import CutPool

__all__ = ["CutPool"]
