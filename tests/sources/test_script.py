import sys

import pytest

from pyomo_isparse import FormatError
from tests.sources.samples import load_model


@pytest.fixture
def load(tmp_path):
    def load(code, name=None):
        header = "from pyomo.environ import *\nM = lambda name: ConcreteModel(name=name)\n"
        (tmp_path / "a.py").write_text(header + code + "\nif __name__ == '__main__': 1 / 0\n")
        return load_model(tmp_path / "a.py", name).name

    return load


@pytest.mark.parametrize(
    ("code", "name"),
    [
        ("m = M('right')", None),
        ("m = alias = M('right')", None),
        ("def build(): return M('wrong')\nm = M('right')", None),
        ("def create_model(size=3): return M('right')\ndef draw(): 1 / 0", None),
        ("def farmer(): return M('right')\ndef main(): 1 / 0", None),
        ("a = AbstractModel()\nm = a.create_instance(name='right')", None),
        ("a, b = M('wrong'), M('right')", "b"),
        ("a = M('wrong')\ndef other(): return M('right')", "other"),
    ],
)
def test_the_model_is_found(load, code, name):
    assert load(code, name) == "right"


@pytest.mark.parametrize(
    ("code", "name", "message"),
    [
        ("x = 1", None, "defines no model"),
        ("a, b = M('a'), M('b')", None, "--model: a, b"),
        ("a = M('a')", "b", "defines no 'b'.*--model: a"),
        ("def build(size): pass", None, r"build\(\) needs arguments"),
        ("def build(): pass", None, "gives NoneType"),
        ("m = AbstractModel()", None, "create_instance"),
        ("m = )", None, "line 3: SyntaxError"),
        ("import absent_module", None, "line 3: ModuleNotFoundError"),
        ("def build():\n    return {}['size']", None, "line 4: KeyError: 'size'"),
        ("raise SystemExit(0)", None, "line 3: SystemExit"),
    ],
)
def test_faults_say_what_to_do(load, code, name, message):
    with pytest.raises(FormatError, match=rf"a\.py.*{message}"):
        load(code, name)


def test_the_file_sees_its_neighbours_and_not_our_arguments(load, tmp_path):
    (tmp_path / "isparse_neighbour.py").write_text("NAME = 'right'")
    before = list(sys.path), list(sys.argv)
    code = "import sys, isparse_neighbour as n\nassert not sys.argv[1:]\nm = M(n.NAME)"
    assert load(code) == "right"
    assert (sys.path, sys.argv) == before
