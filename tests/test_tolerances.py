import ast
from pathlib import Path

import pyomo_isparse
from pyomo_isparse.core import tolerances

PACKAGE = Path(pyomo_isparse.__file__).parent
SOURCES = [path for path in PACKAGE.rglob("*.py") if path.name != "tolerances.py"]


def _number(node):
    """The value of a literal or of a quotient of two, and 0 for anything else."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div) and _number(node.right):
        return _number(node.left) / _number(node.right)
    return node.value if isinstance(node, ast.Constant) and type(node.value) in (int, float) else 0


def test_no_other_module_has_a_tolerance_of_its_own():
    small = [
        f"{path.relative_to(PACKAGE)}:{node.lineno}"
        for path in SOURCES
        if path.name != "effort.py"  # its numbers are seconds
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if 0 < _number(node) < 1e-3
    ]
    assert small == []


def test_each_is_used():
    text = "".join(path.read_text("utf-8") for path in SOURCES)
    assert [name for name in vars(tolerances) if name.isupper() and name not in text] == []
