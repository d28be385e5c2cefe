"""Cut families and support rules, by name."""

from __future__ import annotations

import importlib
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

from pyomo_isparse.core.problem import Floats, Minorant
from pyomo_isparse.errors import OptionError
from pyomo_isparse.options import Options

if TYPE_CHECKING:
    from pyomo_isparse.blocks.epigraph import Epigraph


class CutFamily(Protocol):
    def __call__(self, block: Epigraph, point: Floats, estimate: float, /) -> Iterable[Minorant]:
        """Valid cuts for the block. Those above `estimate` at `point` go to the master."""


class SupportRule(Protocol):
    def __call__(self, block: Epigraph, point: Floats, size: int, /) -> Iterable[int]:
        """At most `size` positions in `point`, of integer variables."""


Entry = TypeVar("Entry")


class _Registry(Generic[Entry]):
    """Functions by name. A built-in one is `attribute` in the module of that name."""

    def __init__(self, kind: str, attribute: str, built_in: tuple[str, ...]) -> None:
        self._kind = kind
        self._attribute = attribute
        self._built_in = built_in
        self._added: dict[str, Entry] = {}

    def register(self, name: str, entry: Entry | None) -> Any:
        if not isinstance(name, str) or name in ("auto", *self._built_in):
            raise OptionError(f"{name!r} cannot name a new {self._kind}. Choose another string.")

        def add(function: Entry) -> Entry:
            if not callable(function):
                raise OptionError(f"The {self._kind} '{name}' must be a function.")
            self._added[name] = function
            return function

        return add if entry is None else add(entry)

    def is_built_in(self, name: str) -> bool:
        return name in self._built_in

    def check(self, name: str) -> None:
        if name not in self._added and name not in self._built_in:
            known = ", ".join(map(repr, (*self._built_in, *self._added)))
            raise OptionError(f"Unknown {self._kind} '{name}'. Use {known}, or register your own.")

    def __getitem__(self, name: str) -> Entry:
        self.check(name)
        if name in self._added:
            return self._added[name]
        module = importlib.import_module(f"pyomo_isparse.cuts.{name}")
        entry: Entry = getattr(module, self._attribute)
        return entry


FAMILIES = _Registry[CutFamily]("cut family", "separate", ("isparse", "tilted", "disjunctive"))
RULES = _Registry[SupportRule]("support rule", "choose", ("greedy", "cutpl"))


def check_names(options: Options) -> None:
    """Refuse options that name a family or a rule that nobody has registered."""
    for name in () if options.cuts == "auto" else options.cuts:
        FAMILIES.check(name)
    if options.support_rule != "auto":
        RULES.check(options.support_rule)


def register_cut_family(name: str, family: CutFamily | None = None) -> Any:
    """Make `family(block, point, estimate)` available as `cuts=[name]`. Also a decorator.

    It returns any number of `Minorant`s, and may run on several threads, each with its own block.
    """
    return FAMILIES.register(name, family)


def register_support_rule(name: str, rule: SupportRule | None = None) -> Any:
    """Make `rule(block, point, size)` available as `support_rule=name`. Also a decorator.

    It returns at most `size` positions in `point`, of integer variables.
    """
    return RULES.register(name, rule)
