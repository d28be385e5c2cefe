"""Rewrites formulas into the few functions that `convexity.py` has rules for, and bounds them."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_isparse.core.formulas import Call, Formula, with_common_denominators
from pyomo_isparse.core.tolerances import CANCELLATION

Range = tuple[float, float]
ANYTHING: Range = -math.inf, math.inf
_SYMBOLS = {np.multiply: "*", np.divide: "/", np.power: "**"}


def single(factor: float, function: Any, *arguments: Formula) -> Formula:
    """The formula `factor * function(arguments)`."""
    return Formula(calls=[(factor, Call(function, arguments))])


def combined(*parts: tuple[float, Formula]) -> Formula:
    """The sum of formulas, each with its factor."""
    total = Formula()
    for factor, part in parts:
        total.add_affine(factor, part)
        total.calls += [(factor * own, call) for own, call in part.calls if factor]
    total.linear = {j: a for j, a in total.linear.items() if a}
    return total


def is_constant(formula: Formula) -> bool:
    return not formula.linear and not formula.calls


def only_call(formula: Formula) -> tuple[float, Call] | None:
    """The formula as a multiple of one call, if it is no more than that."""
    alone = len(formula.calls) == 1 and not formula.linear and not formula.constant
    return formula.calls[0] if alone else None


def extreme_of(call: Call) -> int:
    """1 if the call is a maximum, -1 if it is a minimum, and else 0."""
    folded = getattr(call.function, "args", None)
    return (folded == (np.maximum,)) - (folded == (np.minimum,))


def proportion(one: Formula, other: Formula) -> tuple[float, float] | None:
    """The numbers a and b with `one` = a * `other` + b, if there are any."""
    if is_constant(one):
        return 0.0, one.constant
    calls = [[call for _, call in own.calls] for own in (one, other)]
    if one.linear.keys() != other.linear.keys() or calls[0] != calls[1]:
        return None
    ratios = [a / other.linear[j] for j, a in one.linear.items()]
    ratios += [mine / theirs for (mine, _), (theirs, _) in zip(one.calls, other.calls, strict=True)]
    if max(ratios) - min(ratios) > CANCELLATION * abs(ratios[0]):
        return None
    rest = one.constant - ratios[0] * other.constant
    return ratios[0], 0.0 if abs(rest) <= CANCELLATION * abs(one.constant) else rest


def multiple(one: Formula, other: Formula) -> float | None:
    """The number a with `one` = a * `other`, if there is one."""
    found = proportion(one, other)
    return found[0] if found and found[0] and not found[1] else None


def simplified(formula: Formula) -> Formula:
    """The same function, with its own calls multiplied out. Their arguments stay as they are."""
    result = Formula(formula.constant, dict(formula.linear))
    waiting = with_common_denominators(formula).calls[::-1]
    while waiting:
        factor, call = waiting.pop()
        if (other := _rewritten(call)) is None:
            result.calls.append((factor, call))
        else:
            result.add_affine(factor, other)
            waiting += [(factor * own, inner) for own, inner in other.calls[::-1] if own]
    return result


def _rewritten(call: Call) -> Formula | None:
    function, arguments = call
    if all(map(is_constant, arguments)):
        with np.errstate(all="ignore"):
            value = single(1.0, function, *arguments).at(())
        return Formula(value) if math.isfinite(value) else None
    if function is np.sqrt:
        return single(1.0, np.power, arguments[0], Formula(0.5))
    if function is np.log10:
        return single(1 / math.log(10), np.log, *arguments)
    if function is np.divide and (found := proportion(*arguments)):
        reciprocal = single(1.0, np.power, arguments[1], Formula(-1.0))
        return combined((found[0], Formula(1.0)), (found[1], reciprocal))
    if function is np.power:
        return _power(*arguments)
    return _product(*arguments) if function is np.multiply else None


def _power(base: Formula, exponent: Formula) -> Formula | None:
    if is_constant(base) and base.constant > 0:
        return single(1.0, np.exp, combined((math.log(base.constant), exponent)))
    if not is_constant(exponent):
        return None
    if (outer := exponent.constant) in (0, 1):
        return base if outer else Formula(1.0)
    factor, (function, arguments) = only_call(base) or (0.0, Call(np.add, ()))
    if not factor or not abs(outer * math.log(abs(factor))) < -math.log(sys.float_info.min):
        return None
    if function is np.exp and factor > 0:
        return single(factor**outer, np.exp, combined((outer, arguments[0])))
    is_power = function is np.power and is_constant(arguments[1])
    if is_power and not outer % 1 and not (inner := arguments[1].constant) % 1:
        return single(factor**outer, np.power, arguments[0], Formula(inner * outer))
    return None


def _product(one: Formula, other: Formula) -> Formula | None:
    if factor := multiple(one, other):
        return single(factor, np.power, other, Formula(2.0))
    if is_constant(one) or is_constant(other):
        number, rest = (one, other) if is_constant(one) else (other, one)
        return combined((number.constant, rest))
    if bool(one.calls) == bool(other.calls):
        return None
    if one.calls:
        return single(1.0, np.multiply, other, one)
    other = simplified(other)
    if (alone := only_call(other)) is None:
        parts = [Formula(other.constant, other.linear), *(Formula(calls=[c]) for c in other.calls)]
        return Formula(calls=[(1.0, Call(np.multiply, (one, part))) for part in parts])
    factor, (function, arguments) = alone
    if function is np.divide and (ratio := multiple(one, arguments[1])):
        return combined((factor * ratio, arguments[0]))
    if (
        function is np.power
        and is_constant(arguments[1])
        and (ratio := multiple(one, arguments[0]))
    ):
        return single(factor * ratio, np.power, arguments[0], Formula(arguments[1].constant + 1))
    return None


class Ranges:
    """Interval arithmetic on formulas, given the bounds of the columns."""

    def __init__(self, lower: list[float], upper: list[float]) -> None:
        self.lower, self.upper = lower, upper

    def of(self, formula: Formula) -> Range:
        """Limits on the formula wherever it is defined."""
        formula = simplified(formula) if formula.calls else formula
        parts = [(a, (self.lower[j], self.upper[j])) for j, a in formula.linear.items()]
        parts += [(factor, self._of_call(call)) for factor, call in formula.calls]
        ends = [sorted((a * low, a * high)) for a, (low, high) in parts if a]
        low, high = (_sum([formula.constant, *(end[side] for end in ends)]) for side in (0, 1))
        return (-math.inf if math.isnan(low) else low), (math.inf if math.isnan(high) else high)

    @np.errstate(all="ignore")
    def _of_call(self, call: Call) -> Range:
        function, spans = call.function, [self.of(argument) for argument in call.arguments]
        if function is np.exp or extreme_of(call):
            low, high = (float(function(*ends)) for ends in zip(*spans, strict=True))
            return low, high
        if function is np.log:
            return float(np.log(max(spans[0][0], 0.0))), float(np.log(max(spans[0][1], 0.0)))
        if function is np.abs:
            return _magnitude(spans[0])
        if function is np.power and is_constant(call.arguments[1]):
            return _raised(spans[0], call.arguments[1].constant)
        if function is np.multiply or function is np.divide:
            return _times(spans[0], spans[1] if function is np.multiply else _raised(spans[1], -1))
        return ANYTHING


def _sum(terms: list[float]) -> float:
    """The sum, which is 0 if its terms cancel but for rounding."""
    total = sum(terms)
    return 0.0 if abs(total) < CANCELLATION * sum(map(abs, terms)) < math.inf else total


def _magnitude(span: Range) -> Range:
    return max(span[0], -span[1], 0.0), max(-span[0], span[1])


def _times(one: Range, other: Range) -> Range:
    corners = [a * b if a and b else 0.0 for a in one for b in other]
    return min(corners), max(corners)


def _raised(span: Range, exponent: float) -> Range:
    if exponent % 1:
        span = max(span[0], 0.0), max(span[1], 0.0)
    elif not exponent % 2:
        span = _magnitude(span)
    elif span[0] < 0 and span[1] <= 0:
        low, high = _raised((-span[1], -span[0]), exponent)
        return -high, -low
    elif exponent < 0 and span[0] < 0:
        return ANYTHING
    low, high = sorted(np.power(np.add(span, 0.0), exponent).tolist())
    return low, high


def shown(formula: Formula, labels: Sequence[Any] | Mapping[int, Any]) -> str:
    """The formula as text, with long sums cut short."""
    parts = [(a, str(labels[j])) for j, a in list(formula.linear.items())[:4]]
    for factor, (function, arguments) in formula.calls[:4]:
        texts = [shown(argument, labels) for argument in arguments]
        if function in _SYMBOLS:
            text = _SYMBOLS[function].join(f"({t})" if " " in t or "*" in t else t for t in texts)
        else:
            kinds = getattr(function, "__name__", "f").replace("absolute", "abs"), "max", "min"
            text = f"{kinds[extreme_of(Call(function, arguments))]}({', '.join(texts)})"
        parts.append((factor, text))
    words = [text if a == 1 else f"-{text}" if a == -1 else f"{a:g}*{text}" for a, text in parts]
    words += ["..."] * (len(parts) < len(formula.linear) + len(formula.calls))
    words += [f"{formula.constant:g}"] * bool(formula.constant or not words)
    return " + ".join(words).replace("+ -", "- ")
