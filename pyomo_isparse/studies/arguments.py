"""Checks of what a study is given, made before any work."""

from __future__ import annotations

import math
import numbers
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pyomo_isparse.core.tolerances import FILE_PROBABILITY_MOST
from pyomo_isparse.errors import ModelError, OptionError
from pyomo_isparse.methods.on_ranks import Session
from pyomo_isparse.options import Options
from pyomo_isparse.plugins.config import flattened

_NO_MEANING = {
    "blocks": "each scenario is a block",
    "first_stage": "the root node lists the first stage",
    "warmstart": "there is no model to take values from",
}


def options_for(caller: str, keywords: Mapping[str, Any]) -> Options:
    """The options in `keywords`. Those that mean nothing to the function `caller` are errors."""
    given = {name: value for name, value in flattened(keywords).items() if value is not None}
    options = Options().updated(given)
    for name, reason in _NO_MEANING.items():
        if given.get(name, False) is not False:
            raise OptionError(f"{caller} takes no option '{name}': {reason}.")
    if options.checkpoint and caller != "solve_scenarios":
        raise OptionError(f"{caller} takes no option 'checkpoint', which serves a single solve.")
    return options


def _listed(given: Iterable[Any]) -> list[Any]:
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    if not names:
        raise OptionError(f"scenario_names is {given!r}; it must be a list of at least one name.")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise OptionError(f"scenario_names has {name!r} {count} times. List each scenario once.")
    return names


def names_for(run: Session, given: Iterable[Any]) -> list[Any]:
    """The scenarios' names in rank 0's order, since a set of strings has another on each rank."""
    names = run.ranks.everywhere(lambda: _listed(given))
    first = run.ranks.on_first(lambda: names)

    def check() -> None:
        if set(names) != set(first):
            raise OptionError(
                f"scenario_names on rank {run.ranks.rank} differs from that on rank 0. Give "
                "every rank the names of all scenarios."
            )

    run.ranks.everywhere(check)
    return first


def check_confidence(confidence: Any) -> float:
    if not isinstance(confidence, numbers.Real) or not 0 < float(confidence) < 1:
        raise OptionError(f"confidence is {confidence!r}; it must be between 0 and 1, as 0.95 is.")
    return float(confidence)


def check_probabilities(stated: Sequence[float | None], count: int) -> None:
    """Raise `ModelError` unless the probabilities can add up to 1.

    `stated` may be those of only some of the `count` scenarios, so that an excess shows early.
    """
    total = math.fsum(1 / count if chance is None else chance for chance in stated)
    if (abs(total - 1) if len(stated) == count else total - 1) > FILE_PROBABILITY_MOST:
        some = "" if len(stated) == count else f"first {len(stated)} "
        raise ModelError(
            f"The probabilities of the {some}scenarios sum to {total:.9g}, not 1. Correct each "
            "_mpisppy_probability, or make them all 'uniform'."
        )
