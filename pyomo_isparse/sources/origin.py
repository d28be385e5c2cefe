"""Which program wrote a file, told by how it opens. Some mean their own thing by the same text."""

from __future__ import annotations

import re

_SIGNATURES = {
    "Gurobi": r"^\\ LP format - for model browsing",
    "SCIP": r"^[\\*] SCIP STATISTICS",
    "CPLEX": r"\A[\\*] ?ENCODING=",
    "CBC": r"\A\\Problem name:.*\n+Minimize\n\S+:",
    "GLPK": r"^\*\s+Class:\s+(LP|MIP)\s+\*\s+Rows:",
    "PuLP": r"\A\\\* \S+ \*\\\nM(in|ax)imize\n\S+:\s",
}
#: The number of characters in which every signature stands.
_OPENING = 2000


def writer_of(text: str) -> str | None:
    opening = text[:_OPENING]
    return next(
        (name for name, mark in _SIGNATURES.items() if re.search(mark, opening, re.M)), None
    )
