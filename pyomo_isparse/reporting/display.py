"""Labelled facts and tables, as text and as HTML for notebooks."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape

Facts = Sequence[tuple[str, str]]

_LEFT = ' style="text-align: left"'


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as '1 row' or '2,500 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listing(names: Sequence[object], most: int = 5) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - most:,} more" if names[most:] else ""
    return ", ".join(map(str, names[:most])) + more


def shortened(name: str, width: int) -> str:
    """`name` without its middle, if it is too long. The end usually tells names apart."""
    start = width // 4
    return name if len(name) <= width else f"{name[:start]}...{name[start + 3 - width :]}"


def percent(share: float) -> str:
    return f"{share:.2%}" if share >= 1e-3 else f"{share:.4%}"


def facts_lines(facts: Facts) -> list[str]:
    return [f"{label:<12} {text}" for label, text in facts]


def facts_html(facts: Facts) -> str:
    rows = (
        f"<tr><th{_LEFT}>{escape(label)}</th><td{_LEFT}>{escape(text)}</td></tr>"
        for label, text in facts
    )
    return f"<table>{''.join(rows)}</table>"


def table_lines(header: Sequence[str], rows: Sequence[Sequence[str | int]]) -> list[str]:
    """A table as lines of text, with counts aligned to the right and words to the left."""
    cells = [header, *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    sides = [">" if isinstance(value, int) else "<" for value in rows[0]]
    return [
        "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(row, sides, widths, strict=True)
        ).rstrip()
        for row in cells
    ]


def table_html(header: Sequence[str], rows: Sequence[Sequence[str | int]]) -> str:
    styles = [' style="text-align: right"' if isinstance(v, int) else _LEFT for v in rows[0]]

    def line(tag: str, row: Sequence[str | int]) -> str:
        cells = zip(styles, map(escape, map(_cell, row)), strict=True)
        return f"<tr>{''.join(f'<{tag}{style}>{cell}</{tag}>' for style, cell in cells)}</tr>"

    return f"<table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"


def _cell(value: str | int) -> str:
    return f"{value:,}" if isinstance(value, int) else value
