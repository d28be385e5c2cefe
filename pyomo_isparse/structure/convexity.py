"""Proves a formula convex by the rules of composition, and writes it as curves and linear rows.

The proof and the translation are one walk. Each function gets a column that lies above it, or
below it if it is concave, and the formula becomes affine in those. Where a function rises with its
argument, the argument may in turn be replaced by something above it, and so on down.
"""

from __future__ import annotations

import math
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.curves import EXP, LOG, NO_SCALE
from pyomo_isparse.core.formulas import Call, Formula, fold
from pyomo_isparse.core.tolerances import TAME
from pyomo_isparse.structure.algebra import (
    Range,
    Ranges,
    combined,
    extreme_of,
    is_constant,
    multiple,
    only_call,
    shown,
    simplified,
    single,
)
from pyomo_isparse.structure.quadratics import affine_factors, as_squares, as_sum_of_squares

_CONVEX_IN_PLACE = "is convex, where only a concave function would keep the model convex"
_CONCAVE_IN_PLACE = "is concave, where only a convex function would keep the model convex"
_NO_RULE = "is not a function that is known to be convex or concave"


class NotConvex(Exception):
    """No rule proves a formula convex. The text names the subexpression, and gives the reason."""


class Lifter:
    """Gathers the new columns, rows and curves. New columns are numbered after the model's.

    `lower` and `upper` must hold for the model's columns at every feasible point.
    """

    def __init__(
        self,
        lower: Sequence[float],
        upper: Sequence[float],
        labels: Sequence[Any],
        clock: Clock,
        binaries: Container[int] = (),
    ) -> None:
        self.ranges = Ranges(list(lower), list(upper))
        #: The lower bound of each new column. None has an upper one.
        self.floors: list[float] = []
        #: What each new column equals at best, in earlier columns. A curve's value has None.
        self.meanings: list[Formula | None] = []
        #: The new rows, each with its upper side. Each says that its formula is at least 0.
        self.rows: list[tuple[Formula, float]] = []
        #: The new lines of `Curves.columns` and `Curves.numbers`.
        self.curves: list[tuple[tuple[int, int, int], tuple[float, ...]]] = []
        self._labels, self._clock, self._binaries = _Labels(labels), clock, binaries
        #: Inside a perspective, the column that multiplies every constant.
        self._scale = NO_SCALE

    @contextmanager
    def undone_on_failure(self) -> Iterator[None]:
        lists: list[list[Any]] = [self.floors, self.meanings, self.rows, self.curves]
        lists += self.ranges.lower, self.ranges.upper
        lengths = list(map(len, lists))
        try:
            yield
        except NotConvex:
            for own, length in zip(lists, lengths, strict=True):
                del own[length:]
            raise

    def above(self, formula: Formula) -> Formula:
        """An affine form that the new rows keep at or above `formula`, and let equal it."""
        self._clock.check()
        formula = simplified(formula)
        total, products, chords = Formula(formula.constant, formula.linear), [], []
        for factor, call in formula.calls:
            if (chord := self._chord(call)) is not None:
                chords.append((factor, chord, call))
            elif affine_factors(call):
                products.append((factor, call))
            elif factor:
                total.add_affine(1.0, self._call(factor, call))
        # The square of a binary may be what makes the other products convex.
        multiplied = Formula(calls=products).columns()
        for factor, chord, call in chords:
            if factor > 0 and affine_factors(call) and multiplied & chord.linear.keys():
                products.append((factor, call))
            else:
                total.add_affine(factor, chord)
        if products:
            if (found := as_squares(products, self._clock)) is None:
                raise self._refusal(
                    Formula(calls=products), "is a quadratic of the wrong curvature"
                )
            squares, rest = found
            total.add_affine(1.0, rest)
            for weight, base in squares:
                total.add_affine(1.0, self._curve(2.0, weight, base, self.ranges.of(base)))
        return combined((1.0, total))

    def below(self, formula: Formula) -> Formula:
        return combined((-1.0, self.above(combined((-1.0, formula)))))

    def cone(self, formula: Formula) -> tuple[Formula, Formula] | None:
        """Take `formula <= 0` as `a sum of squares <= one * other`, in affine forms of one sign.

        Returns an affine form above the formula over `one`, and `one`; or None if it is no cone.
        """
        formula = simplified(formula)
        for place, (factor, call) in enumerate(formula.calls):
            one, other = affine_factors(call) or (Formula(), Formula())
            signs = self._sign(one), self._sign(other)
            if is_constant(one) or not factor * signs[0] * signs[1] < 0:
                continue
            others = formula.calls[:place] + formula.calls[place + 1 :]
            rest = Formula(formula.constant, formula.linear, others)
            if (bases := as_sum_of_squares(rest, self._clock)) is not None:
                one, limit = combined((signs[0], one)), abs(factor) * signs[1]
                reach = math.sqrt(abs(factor)) if call.function is np.power else math.inf
                return combined((1.0, self._over(bases, one, reach)), (-limit, other)), one
        return None

    def as_chords(self, formula: Formula) -> Formula | None:
        """An affine form that equals `formula`, if each of its calls is in one binary."""
        total = Formula(formula.constant, dict(formula.linear))
        for factor, call in formula.calls:
            if (chord := self._chord(call)) is None:
                return None
            total.add_affine(factor, chord)
        return total

    def _chord(self, call: Call) -> Formula | None:
        """A function of one binary is the line through its two values, if both are defined."""
        whole = Formula(calls=[(1.0, call)])
        if len(columns := whole.columns()) != 1 or (j := min(columns)) not in self._binaries:
            return None
        with np.errstate(all="ignore"):
            off, on = (whole.at({j: value}) for value in (0.0, 1.0))  # type: ignore[arg-type]
        return Formula(off, {j: on - off}) if abs(off) + abs(on) < TAME**2 else None

    def _call(self, factor: float, call: Call) -> Formula:
        """An affine form above `factor * call`."""
        function, arguments = call
        inner, whole = arguments[0], Formula(calls=[(1.0, call)])
        if all(map(is_constant, arguments)):
            raise self._refusal(whole, "is undefined")
        if function is np.exp:
            self._require(factor > 0, whole, _CONVEX_IN_PLACE)
            return self._curve(EXP, factor, self.above(inner), self.ranges.of(inner))
        if function is np.log:
            if factor > 0:
                return combined((factor, self._log_sum_exp(inner, whole)))
            return self._falling(LOG, -factor, inner)
        if function is np.abs:
            if sign := self._sign(inner):
                return self.above(combined((factor * sign, inner)))
            self._require(factor > 0, whole, _CONVEX_IN_PLACE)
            return self._largest([combined((sign * factor, inner)) for sign in (1, -1)])
        if extreme := extreme_of(call):
            reason = _CONVEX_IN_PLACE if extreme > 0 else _CONCAVE_IN_PLACE
            self._require(factor * extreme > 0, whole, reason)
            return self._largest([combined((factor, argument)) for argument in arguments])
        if function is np.power and is_constant(arguments[1]):
            return self._power(factor, inner, arguments[1].constant, whole)
        if function is np.divide:
            sign = self._known_sign(arguments[1], whole)
            bases = as_sum_of_squares(combined((factor * sign, inner)), self._clock)
            self._require(bases is not None, whole, "is a ratio that is not known to be convex")
            return self._over(bases or [], self.below(combined((sign, arguments[1]))))
        self._require(function is np.multiply and not inner.calls, whole, _NO_RULE)
        return self._perspective(factor, inner, arguments[1], whole)

    def _power(self, factor: float, base: Formula, exponent: float, whole: Formula) -> Formula:
        if exponent == 0.5 and (found := self._root(factor, base)) is not None:
            return found
        if 0 < exponent < 1:
            self._require(factor < 0, whole, _CONCAVE_IN_PLACE)
            return self._falling(exponent, -factor, base)
        is_even, is_fraction = not exponent % 2, bool(exponent % 1)
        monotone = exponent < 0 or bool(base.calls) or not is_even
        if monotone and not is_fraction and self._known_sign(base, whole) < 0:
            factor, base = factor if is_even else -factor, combined((-1.0, base))
        self._require(factor > 0, whole, "curves the wrong way for the model to be convex")
        if exponent < 0:
            return self._falling(exponent, factor, base)
        span = self.ranges.of(base)
        if is_fraction and span[0] < 0:
            self._require(not base.calls, whole, "may be undefined, since its base may be negative")
            self._row(base)
        return self._curve(exponent, factor, self.above(base), span)

    def _root(self, factor: float, base: Formula) -> Formula | None:
        """Above a multiple of a square root that is a norm or a geometric mean; or else None."""
        if factor > 0 and (bases := as_sum_of_squares(base, self._clock)) is not None:
            bases = [combined((factor, own)) for own in bases]
            if len(bases) < 2:
                return self._largest([combined(*((sign, b) for b in bases)) for sign in (1, -1)])
            squares = ((1.0, single(1.0, np.square, self._scaled(own))) for own in bases)
            norm = self._column(0.0, single(1.0, np.sqrt, combined(*squares)))
            self._row(combined((1.0, norm), (-1.0, self._over(bases, norm, 1.0))))
            return norm
        inner, (function, sides) = only_call(base) or (0.0, Call(np.add, ()))
        if factor < 0 < inner and function is np.multiply and min(map(self._sign, sides)) > 0:
            one, other = (self._nonnegative(self.below(side)) for side in sides)
            return self._curve(0.5, -factor * math.sqrt(inner), one, (0.0, math.inf), other)
        return None

    def _falling(self, exponent: float, weight: float, inner: Formula) -> Formula:
        """Above a convex function that falls, and is defined only where `inner` is not negative."""
        (low, high), argument = self.ranges.of(inner), self.below(inner)
        if low < 0 or inner.calls:
            self._row(argument)
        span = max(low, 0.0), high if high > 0 else math.inf
        return self._curve(exponent, weight, argument, span)

    def _largest(self, formulas: list[Formula]) -> Formula:
        parts = [self.above(formula) for formula in formulas]
        top = self._column(
            -math.inf, single(1.0, partial(fold, np.maximum), *map(self._scaled, parts))
        )
        for part in parts:
            self._row(combined((1.0, top), (-1.0, part)))
        return top

    def _log_sum_exp(self, inner: Formula, whole: Formula) -> Formula:
        inner = simplified(inner)
        fits = all(factor > 0 and call.function is np.exp for factor, call in inner.calls)
        self._require(fits and not inner.linear and inner.constant >= 0, whole, _CONCAVE_IN_PLACE)
        self._require(self._scale == NO_SCALE, whole, _NO_RULE)
        terms = [(factor, self.above(call.arguments[0])) for factor, call in inner.calls]
        terms += [(inner.constant, Formula())] * (inner.constant > 0)
        exponents = [
            combined((1.0, own), (math.log(factor), Formula(1.0))) for factor, own in terms
        ]
        level = self._column(-math.inf, single(1.0, partial(fold, np.logaddexp), *exponents))
        room = Formula(1.0)
        for exponent in exponents:
            share = combined((1.0, exponent), (-1.0, level))
            room.add_affine(-1.0, self._curve(EXP, 1.0, share, (-math.inf, 0.0)))
        self._row(room)
        return level

    def _over(self, bases: list[Formula], scale: Formula, reach: float = math.inf) -> Formula:
        """Above the sum of the squares of `bases` over `scale`. No ratio need exceed `reach`."""
        scale = self._defined(self._nonnegative(scale))
        parts = (self._curve(2.0, 1.0, base, (-reach, reach), scale) for base in bases)
        return combined(*((1.0, part) for part in parts))

    def _perspective(self, factor: float, scale: Formula, rest: Formula, whole: Formula) -> Formula:
        """Above `factor * scale * rest`, where `rest` is a function of ratios over `scale`."""
        sign = self._known_sign(scale, whole)
        factor, scale = factor * sign, combined((sign, scale))
        self._require(self._scale == NO_SCALE, whole, _NO_RULE)
        own, (function, arguments) = only_call(rest) or (0.0, Call(np.add, ()))
        if function is np.log and (over := _divisor(scale, arguments[0])) is not None:
            self._require(factor * own > 0, whole, _CONVEX_IN_PLACE)  # s log(s / y) = -s log(y / s)
            over = self._nonnegative(self.below(over))
            return self._curve(LOG, factor * own, over, (0.0, math.inf), scale)
        rest, column = self._with_ratios_as_columns(rest, scale, whole), self._defined(scale, True)
        (self._scale,) = column.linear
        try:
            return self._scaled(self.above(combined((factor, rest))))
        finally:
            self._scale = NO_SCALE

    def _with_ratios_as_columns(self, formula: Formula, scale: Formula, whole: Formula) -> Formula:
        """`formula`, with each ratio over `scale` replaced by a column for its numerator."""
        self._require(not formula.linear, whole, "is a product that is not known to be convex")
        result = Formula(formula.constant)
        for factor, (function, arguments) in formula.calls:
            top = arguments[0]
            if function is np.divide and not top.calls and (ratio := multiple(scale, arguments[1])):
                (column,) = self._defined(combined((ratio, top)), True).linear
                span = self.ranges.of(single(1.0, function, *arguments))
                self.ranges.lower[column], self.ranges.upper[column] = span
                self._labels[column] = shown(single(1.0, function, *arguments), self._labels)
                result.linear[column] = factor
            else:
                inner = (self._with_ratios_as_columns(own, scale, whole) for own in arguments)
                result.calls.append((factor, Call(function, tuple(inner))))
        return result

    def _curve(
        self,
        exponent: float,
        weight: float,
        argument: Formula,
        span: Range,
        scale: Formula | None = None,
    ) -> Formula:
        """A column above a function of `argument`, or above its perspective with this `scale`."""
        divisor, size = self._scale, 1.0
        if scale is not None:
            ((divisor, size),) = self._defined(scale).linear.items()
        if len(argument.linear) != 1 or (scale is not None and argument.constant):
            argument = self._defined(argument, True)
        ((column, slope),) = argument.linear.items()
        value = self._column(-math.inf if 0 <= exponent < 1 else 0.0, None)
        numbers = exponent, weight * size, slope / size, argument.constant, 0.0, 0.0, *span
        self.curves.append(((column, *value.linear, divisor), numbers))  # type: ignore[arg-type]
        return value

    def _column(self, floor: float, meaning: Formula | None) -> Formula:
        self.floors.append(floor)
        self.meanings.append(meaning)
        self.ranges.lower.append(floor)
        self.ranges.upper.append(math.inf)
        return Formula(0.0, {len(self.ranges.lower) - 1: 1.0})

    def _defined(self, form: Formula, anew: bool = False) -> Formula:
        """`form` as a positive multiple of one column, which is made if need be."""
        if (
            not anew
            and len(form.linear) == 1
            and not form.constant
            and min(form.linear.values()) > 0
        ):
            return form
        column = self._column(-math.inf, self._scaled(form))
        self.ranges.lower[-1], self.ranges.upper[-1] = self.ranges.of(form)
        self._row(combined((1.0, column), (-1.0, form)), 0.0)
        return column

    def _nonnegative(self, form: Formula) -> Formula:
        if self.ranges.of(form)[0] < 0:
            self._row(form)
        return form

    def _row(self, form: Formula, upper: float = math.inf) -> None:
        self.rows.append((self._scaled(form), upper))

    def _scaled(self, form: Formula) -> Formula:
        if self._scale == NO_SCALE:
            return form
        return combined(
            (1.0, Formula(0.0, form.linear)), (form.constant, Formula(0, {self._scale: 1}))
        )

    def _sign(self, formula: Formula) -> int:
        """1 if the formula is never negative, -1 if it is never positive, and else 0."""
        low, high = self.ranges.of(formula)
        return 1 if low >= 0 else -1 if high <= 0 else 0

    def _known_sign(self, part: Formula, whole: Formula) -> int:
        if not (sign := self._sign(part)):
            needed = f"needs {shown(part, self._labels)} to keep one sign"
            raise self._refusal(whole, f"{needed}, which the variables' bounds do not show")
        return sign

    def _require(self, holds: bool, whole: Formula, reason: str) -> None:
        if not holds:
            raise self._refusal(whole, reason)

    def _refusal(self, part: Formula, reason: str) -> NotConvex:
        return NotConvex(f"{shown(part, self._labels)} {reason}")


def concave_sum(formula: Formula, clock: Clock) -> dict[int, float] | None:
    """The coefficients of the one sum of binaries of which `formula` is a concave function.

    None if it is not proved to be one, or is not defined at all values of the binaries.
    """
    forms = [Formula(0.0, part.linear) for part in formula.parts() if part.linear]
    factors = [multiple(form, forms[0]) for form in forms]
    if None in factors:
        return None

    def of_sum(part: Formula) -> Formula:
        linear = {0: multiple(Formula(0.0, part.linear), forms[0]) or 0.0} if part.linear else {}
        calls = [(f, Call(c.function, tuple(map(of_sum, c.arguments)))) for f, c in part.calls]
        return Formula(part.constant, linear, calls)

    weights, function = forms[0].linear, of_sum(formula)
    ends = [sum(min(a, 0.0) for a in weights.values()), sum(max(a, 0.0) for a in weights.values())]
    try:
        Lifter(ends[:1], ends[1:], ["the sum"], clock).below(function)
    except NotConvex:
        return None
    with np.errstate(all="ignore"):
        return weights if all(math.isfinite(function.at([end])) for end in ends) else None


def _divisor(scale: Formula, argument: Formula) -> Formula | None:
    """The formula y for which `argument` is `scale` / y, if there is one."""
    if (ratio := multiple(argument, scale)) is not None:
        return Formula(1 / ratio) if ratio > 0 else None
    factor, (function, parts) = only_call(argument) or (0.0, Call(np.add, ()))
    if function is np.divide and (ratio := multiple(parts[0], scale)) is not None:
        return combined((1 / (factor * ratio), parts[1]))
    return None


class _Labels(dict[int, Any]):
    """The model's labels, and those of the new columns that messages may show."""

    def __init__(self, given: Sequence[Any]) -> None:
        self._given = given

    def __missing__(self, column: int) -> Any:
        return self._given[column]
