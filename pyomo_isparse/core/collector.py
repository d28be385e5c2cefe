"""Keeps Python's garbage collector from visiting the user's model over and over."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_NEVER = 2**30


@contextmanager
def young_objects_only() -> Iterator[None]:
    """Inside, only young objects are collected. A full collection that falls due comes after."""
    young, middle, old = gc.get_threshold()
    gc.set_threshold(young, middle, _NEVER)
    try:
        yield
    finally:
        if old != _NEVER:  # else an outer call, or another thread's, puts it back
            gc.set_threshold(young, middle, old)
