"""LP files, read by HiGHS. Whatever it would leave out is an error."""

from __future__ import annotations

import math
import re
import tempfile
from pathlib import Path
from typing import Any

import highspy
import numpy as np
from scipy.sparse import csc_array

from pyomo_isparse.errors import FormatError, SolverError
from pyomo_isparse.formats.cards import quoted
from pyomo_isparse.formats.listing import Column, Listing, Row
from pyomo_isparse.formats.text import NOT_UTF8, UNDECODED, read_text, split_name

#: The one warning after which the model still means what the file says.
_HARMLESS = "the coefficients are summed"
#: Earlier readers accept a cut-off file, and drop a constant on the left of a row, in silence.
_OLDEST = (1, 16)


def read_lp(path: Path) -> Listing:
    model = _load(path)
    lp = model.lp_
    if not lp.num_col_:
        raise FormatError(f"{path}: it has no variables.")
    cost = {column: float(value) for column, value in enumerate(lp.col_cost_) if value}
    if not all(map(math.isfinite, [*cost.values(), lp.offset_])):
        raise FormatError(f"{path}: the objective has an infinite coefficient.")
    return Listing(
        name=split_name(path)[0],
        maximise=lp.sense_ == highspy.ObjSense.kMaximize,
        columns=_columns(path, lp),
        rows=[Row("", "N", cost, -lp.offset_), *_rows(lp)],
        products=_products(model.hessian_),
    )


def _load(path: Path) -> Any:
    # Non-breaking and other unusual spaces would become part of a name.
    text = re.sub(r"[^\S\n ]", " ", read_text(path))
    if UNDECODED in text and (bad := re.search(rf"(?m)^[^\\\n]*{UNDECODED}", text)):
        line = text.count("\n", 0, bad.start()) + 1
        raise FormatError(f"{path}, line {line}: {NOT_UTF8}")
    highs = highspy.Highs()
    if (highs.versionMajor(), highs.versionMinor()) < _OLDEST:
        raise SolverError(
            f"{path}: HiGHS {highs.version()} can misread an LP file without a warning. "
            "Run `pip install --upgrade highspy`, or use an MPS file."
        )
    highs.setOptionValue("log_to_console", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    log: list[str] = []
    highs.cbLogging.subscribe(lambda event: log.append(event.message))
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "model.lp"
        copy.write_text(text, encoding="utf-8")
        status = highs.readModel(str(copy))
    faults = [line for line in log if line.startswith(("ERROR", "WARNING"))]
    faults = [line.replace(str(copy), path.name) for line in faults if _HARMLESS not in line]
    if faults or status == highspy.HighsStatus.kError:
        raise _explain(path, faults[0] if faults else "ERROR: not a valid LP file")
    return highs.getModel()


def _explain(path: Path, fault: str) -> FormatError:
    level, _, rest = fault.partition(":")
    what = rest.strip().partition("\n")[0].removesuffix(" by HiGHS").rstrip(".")
    if level == "WARNING":
        what = f"reading it would change the model ({what})"
    line = re.search(r"--> .*:(\d+):\d+", fault)
    remedy = re.search(r"= help: (.)(.*)", fault)
    return FormatError(
        (f"{path}, line {line[1]}: " if line else f"{path}: ")
        + f"{what}."
        + (f" {remedy[1].upper()}{remedy[2]}." if remedy else "")
    )


def _columns(path: Path, lp: Any) -> list[Column]:
    types = highspy.HighsVarType
    kinds = lp.integrality_ or [types.kContinuous] * lp.num_col_
    columns = []
    for name, lower, upper, kind in zip(
        lp.col_names_, lp.col_lower_, lp.col_upper_, kinds, strict=True
    ):
        if kind not in (types.kContinuous, types.kInteger):
            raise FormatError(
                f"{path}: {quoted(name)} is semicontinuous, which is not supported. "
                "Restate it with linear rows and a binary."
            )
        columns.append(Column(name, lower, upper, kind == types.kInteger))
    return columns


def _rows(lp: Any) -> list[Row]:
    stored = lp.a_matrix_
    shape = lp.num_row_, lp.num_col_
    matrix = csc_array((stored.value_, stored.index_, stored.start_), shape=shape).tocsr()
    names = lp.row_names_ or [""] * lp.num_row_
    rows: dict[str, Row] = {}
    for number, (name, lower, upper) in enumerate(
        zip(names, lp.row_lower_, lp.row_upper_, strict=True)
    ):
        # Names in a file hold no spaces, so these are free for unnamed rows and repeated names.
        if not name or name.startswith("HiGHS_R") or name in rows:
            name = f"row {number + 1}"
        span = slice(*matrix.indptr[number : number + 2])
        entries = dict(zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True))
        if math.isinf(lower):
            rows[name] = Row(name, "L", entries, upper)
        else:
            rows[name] = Row(name, "G", entries, lower, upper - lower)
    return list(rows.values())


def _products(hessian: Any) -> dict[tuple[int, int], float]:
    """HiGHS keeps the lower triangle of Q in x Q x / 2, by column."""
    if not hessian.dim_:
        return {}
    columns = np.repeat(np.arange(hessian.dim_), np.diff(hessian.start_)).tolist()
    return {
        (column, row): value / 2 if row == column else value
        for column, row, value in zip(columns, hessian.index_, hessian.value_, strict=False)
        if value
    }
