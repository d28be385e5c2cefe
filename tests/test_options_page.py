"""docs/options.md says what the declarations say."""

from dataclasses import fields
from pathlib import Path

from pyomo_isparse.cli.arguments import NOT_FLAGS, flag
from pyomo_isparse.options import ALIASES, Options

PAGE = Path(__file__).resolve().parents[1] / "docs" / "options.md"


def row(option):
    name = f"--no-{option.name}" if option.default is True else flag(option.name)
    switch = "" if option.name in NOT_FLAGS else f"`{name.replace('_', '-')}`"
    description = option.metadata["description"]
    return f"| `{option.name}` | `{option.default!r}` | {switch} | {description} |"


def test_the_table_has_a_row_for_each_declaration_and_no_other():
    rows = [
        line for line in PAGE.read_text(encoding="utf-8").splitlines() if line.startswith("| `")
    ]
    assert rows == [row(option) for option in fields(Options)]


def test_other_spellings_are_mentioned():
    assert all(f"`{alias}`" in PAGE.read_text(encoding="utf-8") for alias in ALIASES)
