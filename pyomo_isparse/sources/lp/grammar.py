"""The grammar of an LP file's sections, as rules that give each token its role or find a fault.

A rule sees only the state so far and a few facts about the next token. Its answers are kept, so
that `assign_roles` walks a file of any length through lookups alone.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from itertools import accumulate
from operator import attrgetter
from typing import Any, NamedTuple, cast

import numpy as np

from pyomo_isparse.core.problem import Flags
from pyomo_isparse.sources.lp.words import NAMES, NUMBERS, Bytes, Kind

_NAME_RULES = (
    "A name must not hold spaces or any of : + - * ^ < > = outside brackets, start with a digit, "
    "or be a keyword such as 'end'."
)
_LIMITS = (*NUMBERS, Kind.INF)
_RELATIONS = (Kind.LESS, Kind.MORE, Kind.EQUAL)
_ROW_FORM = "A row has its variables on the left, and ends with one number."
_BOUND = "a bound such as '0 <= x <= 4' or 'x free'"


class Role(IntEnum):
    START, LABEL, END = range(3)
    #: As in '1 <= 2 * x <= 4' and 'x free'. A coefficient without a variable is a constant.
    LEFT_LIMIT, LEFT_RELATION, COEFFICIENT, TIMES, VARIABLE, RELATION, LIMIT, FREE = range(3, 11)
    #: As in '[ 2 * x * y + z ^ 2 ] / 2'.
    OPEN, WEIGHT, WEIGHT_TIMES, FIRST, BY, SECOND, POWER, EXPONENT = range(11, 19)
    CLOSE, DIVIDE, DIVISOR = range(19, 22)


class Token(NamedTuple):
    """What a rule knows of a token. Signs are no tokens here: they belong to what follows them."""

    kind: Kind
    signed: bool
    starts_line: bool
    #: Whether a row or bound that started here would start with a limit, as '1 <= x' does.
    is_left_limit: bool

    def bare(self, *kinds: Kind) -> bool:
        """Whether the token is of one of the `kinds`, and has no sign."""
        return self.kind in kinds and not self.signed


class ParseState(NamedTuple):
    """The last token's role, the relations of its statement, and whether it opened that."""

    role: Role
    relations: tuple[Kind, ...] = ()
    opens: bool = False


@dataclass
class Fault(Exception):
    """A token that the grammar does not allow. `what` was expected, or is refused.

    `form` says what the message shows: the "token", or the first "sign" before it if it has any,
    or its whole "line", or the first line of its "statement". It is "huge" for an infinite
    coefficient, and "refused token" or "refused statement" for what is not supported.
    """

    form: str
    what: str = ""
    hint: str = ""


Rule = Callable[[ParseState, Token], ParseState]


def in_objective(state: ParseState, token: Token) -> ParseState:
    if state.role == Role.START and token.bare(Kind.LABEL):
        return ParseState(Role.LABEL, opens=True)
    role = _in_expression(state.role, token)
    if role is None and token.kind != Kind.END:
        raise Fault("sign", "+, - or 'Subject To'", _NAME_RULES)
    return ParseState(role or Role.END, opens=state.role == Role.START)


def in_rows(state: ParseState, token: Token) -> ParseState:
    role, relations, _ = state
    if role == Role.RELATION or (role == Role.LIMIT and token.bare(Kind.ARROW)):
        return _right_limit(state, token)
    if role == Role.LIMIT:
        if not token.starts_line:
            raise Fault("sign", "a new line", _ROW_FORM)
        if relations[1:] and not _is_range(relations):
            raise Fault("statement", "a range such as '1 <= x + y <= 4'")
    if role in (Role.START, Role.LIMIT):
        if token.bare(Kind.END, Kind.LABEL):
            return ParseState(Role[token.kind.name], opens=True)
        return in_rows(ParseState(Role.LABEL), token)._replace(opens=True)
    if role == Role.LEFT_LIMIT:
        return ParseState(Role.LEFT_RELATION, (token.kind,))
    if role == Role.LABEL and token.is_left_limit:
        return ParseState(Role.LEFT_LIMIT)
    following = _in_expression(role, token)
    if following == Role.CLOSE and role != Role.OPEN:
        raise Fault("refused statement", "quadratic constraints")
    if following is not None:
        return ParseState(following, relations)
    if token.kind in _RELATIONS:
        return ParseState(Role.RELATION, (*relations, token.kind))
    if relations and token.starts_line:
        return in_rows(ParseState(Role.START), token)
    raise Fault("sign", "+, -, <=, >= or =", _NAME_RULES)


def _right_limit(state: ParseState, token: Token) -> ParseState:
    if token.bare(Kind.ARROW):
        raise Fault("refused token", "indicator constraints")
    if token.bare(Kind.SOS) and state.relations[-1] == Kind.EQUAL:
        raise Fault("refused token", "SOS constraints")
    if token.kind not in _LIMITS:
        raise Fault("sign", "a number", _ROW_FORM)
    return ParseState(Role.LIMIT, state.relations)


def in_bounds(state: ParseState, token: Token) -> ParseState:
    role, relations, _ = state
    if role == Role.LEFT_LIMIT:
        return ParseState(Role.LEFT_RELATION, (token.kind,))
    if role == Role.LEFT_RELATION:
        return ParseState(Role.VARIABLE, relations)
    if role == Role.RELATION:
        if token.kind not in _LIMITS or (relations[1:] and not _is_range(relations)):
            raise Fault("statement", _BOUND)
        return ParseState(Role.LIMIT)
    if role == Role.VARIABLE and token.bare(*_RELATIONS):
        return ParseState(Role.RELATION, (*relations, token.kind))
    if role == Role.VARIABLE and not relations:
        if not token.bare(Kind.FREE):
            raise Fault("statement", _BOUND, _NAME_RULES)
        return ParseState(Role.FREE)
    if role != Role.START and not token.starts_line:
        raise Fault("sign", "a new line", f"Each bound has a line of its own. {_NAME_RULES}")
    if token.is_left_limit:
        return ParseState(Role.LEFT_LIMIT, opens=True)
    if not token.bare(Kind.END, *NAMES):
        raise Fault("line", _BOUND, _NAME_RULES)
    return ParseState(Role.END if token.kind == Kind.END else Role.VARIABLE, opens=True)


def in_names(state: ParseState, token: Token) -> ParseState:
    if not token.bare(Kind.END, *NAMES):
        raise Fault("sign", "a variable", _NAME_RULES)
    return ParseState(Role.END if token.kind == Kind.END else Role.VARIABLE, opens=True)


def _is_range(relations: tuple[Kind, ...]) -> bool:
    return relations[0] == relations[1] != Kind.EQUAL


def _in_expression(role: Role, token: Token) -> Role | None:
    """The role of the token in a sum of terms, or None if the sum has ended before it."""
    if Role.OPEN <= role <= Role.EXPONENT:
        return _in_brackets(role, token)
    if role == Role.CLOSE and token.bare(Kind.SLASH):
        return Role.DIVIDE
    if role == Role.DIVIDE:
        return _two(token, Role.DIVISOR)
    if role == Role.COEFFICIENT and token.bare(Kind.TIMES):
        return Role.TIMES
    if role == Role.TIMES or (role == Role.COEFFICIENT and token.bare(*NAMES)):
        return _variable(token, Role.VARIABLE)
    if role in (Role.COEFFICIENT, Role.VARIABLE) and token.bare(Kind.TIMES, Kind.POWER):
        hint = f"Quadratic terms stand in brackets: [ 2 x * y ] / 2. {_NAME_RULES}"
        raise Fault("sign", "+ or -", hint)
    first = role in (Role.START, Role.LABEL, Role.LEFT_RELATION)
    if token.signed or (first and token.kind in (*NAMES, *NUMBERS, Kind.OPEN)):
        if token.kind == Kind.OPEN:
            return Role.OPEN
        return _term(token, Role.COEFFICIENT, Role.VARIABLE)
    return None


def _in_brackets(role: Role, token: Token) -> Role:
    if role == Role.WEIGHT and token.bare(Kind.TIMES):
        return Role.WEIGHT_TIMES
    if role in (Role.WEIGHT, Role.WEIGHT_TIMES, Role.BY):
        return _variable(token, Role.SECOND if role == Role.BY else Role.FIRST)
    if role == Role.FIRST:
        if not token.bare(Kind.TIMES, Kind.POWER):
            raise Fault("sign", "* or ^", f"Brackets hold quadratic terms. {_NAME_RULES}")
        return Role.BY if token.kind == Kind.TIMES else Role.POWER
    if role == Role.POWER:
        return _two(token, Role.EXPONENT)
    if token.bare(Kind.CLOSE):
        return Role.CLOSE
    if role != Role.OPEN and not token.signed:
        raise Fault("sign", "+, - or ]")
    return _term(token, Role.WEIGHT, Role.FIRST)


def _term(token: Token, number: Role, variable: Role) -> Role:
    """The role of the token that opens a term, with any sign."""
    if token.kind == Kind.HUGE:
        raise Fault("huge")
    return number if token.kind in NUMBERS else _variable(token, variable, may_be_signed=True)


def _variable(token: Token, role: Role, may_be_signed: bool = False) -> Role:
    if token.signed and not may_be_signed:
        raise Fault("sign", "a variable", _NAME_RULES)
    # The format lets a name start with a comma, but '2,5' is a number in another notation.
    if token.kind == Kind.COMMA:
        raise Fault("token", "a variable", "A name must not start with a comma.")
    if token.kind not in NAMES:
        raise Fault("token", "a variable", _NAME_RULES)
    return role


def _two(token: Token, role: Role) -> Role:
    if not token.bare(Kind.TWO):
        raise Fault("sign", "2")
    return role


class _Waypoint(dict[int, "_Waypoint"]):
    """Where the walk stands after some tokens, as a dict from the next four to the next node.

    `roles` has a byte for each of those tokens. `state` is None after a fault or the end.
    """

    __slots__ = ("fault", "nodes", "roles", "rule", "state")

    def __init__(self, rule: Rule, nodes: dict[Any, _Waypoint], state: ParseState | None) -> None:
        self.rule, self.nodes, self.state = rule, nodes, state
        self.roles, self.fault = b"", cast("Fault | None", None)

    def __missing__(self, codes: int) -> _Waypoint:
        node = _Waypoint(self.rule, self.nodes, self.state)
        for code in codes.to_bytes(4, "little"):
            if node.state is None or node.state.role == Role.END:
                node.state = None
                break
            try:
                node.state = _apply(self.rule, node.state, code)
                node.roles += bytes([node.state.role << 1 | node.state.opens])
            except Fault as fault:
                node.state, node.fault = None, fault
        self[codes] = self.nodes.setdefault((node.state, node.roles, id(node.fault)), node)
        return self[codes]


@cache
def _apply(rule: Rule, state: ParseState, code: int) -> ParseState:
    return rule(state, Token(Kind(code >> 3), bool(code & 4), bool(code & 2), bool(code & 1)))


def assign_roles(rule: Rule, kinds: Bytes, *facts: Flags) -> tuple[Bytes, Flags, Fault | None]:
    """Each token's role and whether it opens a statement, up to the first fault, and that fault.

    `facts` are the tokens' other fields, in the order of `Token`.
    """
    codes: Any = kinds
    for fact in facts:
        codes = codes << 1 | fact
    fours = np.frombuffer(codes.tobytes() + bytes(3), "<u4", (len(codes) + 3) // 4).tolist()
    start = _Waypoint(rule, {}, ParseState(Role.START))
    path = accumulate(fours, dict.__getitem__, initial=start)
    found = np.frombuffer(b"".join(map(attrgetter("roles"), path)), np.uint8)
    fault = next((node.fault for node in start.nodes.values() if node.fault), None)
    return (found >> 1).astype(np.uint8), (found & 1).astype(bool), fault
