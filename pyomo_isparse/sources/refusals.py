"""What MPS and LP files can state and the solver cannot take, each with a form that works."""

from __future__ import annotations

from pyomo_isparse.errors import FormatError
from pyomo_isparse.sources.cards import Card, quoted

_REMEDIES = {
    "SOS constraints": (
        "Give each member x a binary b and a row x - upper b <= 0, and let the binaries allow one "
        "member (type 1) or two neighbours (type 2)."
    ),
    "indicator constraints": "Write 'b = 1 -> a x <= r' as 'a x + M b <= r + M', with M a bound.",
    "semicontinuous variables": (
        "Give x the lower bound 0, a binary b, and the rows x - lower b >= 0 and x - upper b <= 0."
    ),
    "quadratic constraints": "Only the objective may be quadratic.",
    "conic constraints": "Only the objective may be quadratic.",
    "QSECTION sections": "List the objective's terms under QUADOBJ or QMATRIX.",
    "general constraints": "Restate them with linear rows and binaries.",
    "piecewise-linear objectives": "Restate them with linear rows and binaries.",
    "user cuts": "List them with the other rows, or leave them out.",
    "several objectives": "Keep one, or write their weighted sum.",
    "scenarios within a model": "Write one model a file, or use SMPS files.",
}


def refusal(card: Card, what: str, example: str = "") -> FormatError:
    """Not a `CardError`, since no other way of splitting the lines would help."""
    subject = f"{what}, such as {quoted(example)}," if example else what
    return FormatError(*card.error(f"{subject} are not supported. {_REMEDIES[what]}").args)
