"""Lets one model serve all outcomes of a stage, whose data differ only in numbers.

The creator gets placeholders for those numbers. They act as mutable Params, so they may stand in
expressions and bounds. A creator that looks at a value, to branch on it or to compute with it,
raises an error or is noticed, and then builds a model for each outcome as usual.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import NumericValue

_NUMBERS = float, int, np.float64, np.int64, np.int32


class _Mixed(Exception):
    """The data of the outcomes differ in more than numbers."""


class VaryingData:
    """The data of a stage's outcomes, as one nest of lists, tuples, dicts and arrays that has a
    placeholder wherever they differ."""

    def __init__(self, data: Sequence[Any]) -> None:
        self._columns: list[Sequence[Any]] = []
        #: The outcome whose numbers the placeholders have now, and the looks at any of them so far.
        self.outcome = self.looks = 0
        self._nest = self._merged(data)
        table = np.array(self._columns, float)
        extremes = (table.argmin(), table.argmax()) if table.size else ()
        #: The outcomes whose own models are built as a check: the first, and those that have the
        #: least and the greatest number.
        self.witnesses = sorted({int(at) % len(data) for at in (0, *extremes)})
        self._count = len(data)

    @staticmethod
    def of(data: Sequence[Any]) -> VaryingData | None:
        """None unless the data differ in finite numbers alone."""
        try:
            varying = VaryingData(data)
        except (_Mixed, OverflowError, RecursionError):
            return None
        return varying if varying._columns else None

    def build(self, creator: Callable[[int, Any], Any], stage: int) -> Any:
        """The creator's model with placeholders, or None if it has looked at one's value."""
        silenced = logging.root.manager.disable
        logging.disable(logging.ERROR)  # Pyomo logs every error in a rule
        try:
            model = creator(stage, self._nest)
        finally:
            logging.disable(silenced)
        return None if self.looks else model

    def uses(self) -> int:
        return self.looks

    def each_outcome(self) -> Iterator[None]:
        """Give the placeholders the numbers of each outcome in turn."""
        for self.outcome in range(self._count):  # noqa: B020
            yield

    def _merged(self, items: Sequence[Any]) -> Any:
        first, kind = items[0], type(items[0])
        if all(item is first for item in items):
            return first
        if all(type(item) in _NUMBERS for item in items):
            if all(item == first for item in items):
                return first
            if not all(map(math.isfinite, items)):
                raise _Mixed
            self._columns.append(items)
            return _Placeholder(self, items)
        if any(type(item) is not kind for item in items):
            raise _Mixed
        if kind is str and len(set(items)) == 1:
            return first
        if kind is dict and all(list(item) == list(first) for item in items):
            return {key: self._merged([item[key] for item in items]) for key in first}
        if kind is np.ndarray and all(item.shape == first.shape for item in items):
            members = np.empty(first.size, object)
            for place, own in enumerate(zip(*(item.flat for item in items), strict=True)):
                members[place] = self._merged(own)
            varies = any(isinstance(member, _Placeholder) for member in members)
            return members.reshape(first.shape) if varies else first
        is_named = issubclass(kind, tuple) and hasattr(kind, "_make")
        if (kind in (list, tuple) or is_named) and len(set(map(len, items))) == 1:
            merged = [self._merged(own) for own in zip(*items, strict=True)]
            return kind._make(merged) if is_named else kind(merged)
        raise _Mixed


class _Placeholder(NumericValue):
    """A number of the data. Every way to its value counts as a look."""

    __slots__ = ("_owner", "_values")

    def __init__(self, owner: VaryingData, values: Sequence[Any]) -> None:
        self._owner, self._values = owner, values

    def __call__(self, exception: Any = True) -> Any:
        self._owner.looks += 1
        return self._values[self._owner.outcome]

    value = property(__call__)

    def __float__(self) -> float:
        return float(self())

    def __int__(self) -> int:
        return int(self())

    def __bool__(self) -> bool:
        return bool(self())

    def __hash__(self) -> int:
        return hash(self())

    def __repr__(self) -> str:
        return repr(self())

    __str__ = __repr__

    def __deepcopy__(self, _: Any) -> _Placeholder:
        return self

    def is_fixed(self) -> bool:
        return True

    def is_potentially_variable(self) -> bool:
        return False

    def _compute_polynomial_degree(self, _: Any) -> int:
        return 0
