"""Keeps Python's garbage collector from visiting the user's model over and over."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager

#: An entry for each `sparing_the_old` in force.
_inside: list[None] = []


@contextmanager
def paused() -> Iterator[None]:
    """For work that makes many objects and no cycles. Each full collection would take seconds."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@contextmanager
def sparing_the_old() -> Iterator[None]:
    """Inside, only new objects are collected. An application that freezes its own is left alone."""
    if gc.get_freeze_count() and not _inside:
        yield
        return
    _inside.append(None)
    gc.freeze()
    try:
        yield
    finally:
        _inside.pop()
        if not _inside:
            gc.unfreeze()
