"""Data files, .dec files, scripts that change folder, seeds and repeated flags."""

import bz2
import gzip
import json
import lzma
from pathlib import Path

import pytest

from pyomo_isparse import FormatError, read_smps
from pyomo_isparse.cli import main
from pyomo_isparse.cli.arguments import parse
from pyomo_isparse.multistage import solving
from tests.sources import samples
from tests.sources.samples import load_model

SHOP = """
import pyomo.environ as pyo
m = pyo.AbstractModel()
m.towns = pyo.Set(initialize=["Bonn"])
m.price, m.demand = pyo.Param(default=1), pyo.Param(m.towns, default=1)
m.buy = pyo.Var(m.towns, bounds=lambda m, town: (m.demand[town], None))
m.cost = pyo.Objective(rule=lambda m: m.price * sum(m.buy[:]))
"""
TOWNS = "# Łódź\nset towns := 'Łódź' '#2';\nparam demand default 3 := 'Łódź' 4;\n"
PLAN = """Minimize
 cost: 5 open + 2 a + 2 b + c
Subject To
 north: a + 4 open >= 3
 south: b + 4 open >= 5
 range: 1 <= b - c <= 9
Binaries
 open
End
"""
MOVES = "import os\nos.chdir(os.path.dirname(__file__))\n"
CREATOR = """
import os
import pyomo.environ as pyo
from types import SimpleNamespace
def scenario_creator(name):
    os.chdir(os.path.dirname(__file__))
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, None))
    with open("need") as file:
        m.need = pyo.Constraint(expr=m.x + m.y >= int(file.read()))
    m.cost = pyo.Objective(expr=m.x + 2 * m.y)
    m._mpisppy_node_list = [SimpleNamespace(nonant_vardata_list=[m.x])]
    return m
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("models").mkdir()
    write({"shop.py": SHOP, "plan.lp": PLAN, "price.dat": "param price := 7;"})


def write(files):
    for name, content in files.items():
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)


def answer(line):
    assert main([*line.split(), "-q", "-o", "answer.json"]) == 0
    return json.loads(Path("answer.json").read_bytes())


def objective(line):
    return pytest.approx(answer(line)["objective"])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("shop.dat", TOWNS.encode("utf-8-sig")),
        ("SHOP.DAT", TOWNS.replace("\n", "\r").encode("utf-16")),
        ("shop.dat.GZ", gzip.compress(TOWNS.replace(" ", "\xa0").encode())),
        ("shop.Dat.bz2", bz2.compress(TOWNS.encode() + "/* é\n */".encode("cp1252"))),
        ("shop.dat.xz", lzma.compress(TOWNS.encode() + b"end;\nIt's from our depot.\x1a")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_dat_file_however_it_is_saved(name, content):
    write({name: content, "models/top.dat": f"include '../{name}';\nparam price := 2;"})
    assert answer("solve shop.py")["variables"] == {"buy[Łódź]": 4, "buy[#2]": 3}
    assert objective("solve shop.py models/top.dat") == 14


@pytest.mark.parametrize(
    ("words", "value"),
    [
        ("--data price.dat --data towns.dat", 49),
        ("price.dat towns.dat", 49),
        ("--data price.dat towns.dat --threads 1 cheap.dat", 14),
        ("cheap.dat --data=price.dat", 7),
        ("--data price.dat cheap.dat", 2),
        ("price.JSON", 9),
        ("spaces.dat --namespace high", 8),
        ("spaces.dat towns.dat --ns low --ns high", 21),
    ],
)
def test_several_data_files_and_namespaces(words, value):
    spaces = "namespace low { param price := 3; }\nnamespace high { param price := 8; }"
    write({"towns.dat": TOWNS, "cheap.dat": "param price := 2;", "spaces.dat": spaces})
    write({"price.JSON": '{"price": 9}'.encode("utf-16")})
    assert objective(f"solve shop.py {words}") == value


def test_commands_after_the_end_count_as_in_pyomo():
    write({"shop.dat": "param price := 2; end; data; param price := 8;"})
    assert objective("solve shop.py") == 8


def test_a_limit_that_loading_used_up_is_not_misstated():
    assert main(["solve", "plan.lp", "--time-limit", "1e-9", "-q", "-o", "answer.json"]) == 3
    message = json.loads(Path("answer.json").read_bytes())["message"]
    assert message == "The time limit ran out before a solution was found."


def test_an_unused_namespace_and_an_empty_file_are_named(caplog):
    write({"shop.dat": "namespace low { param price := 3; }"})
    write({"empty.dat": ""})
    assert objective("solve shop.py shop.dat empty.dat") == 1
    assert "--namespace: low" in caplog.text and "empty.dat: it holds no data" in caplog.text


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("shop.py price.dat --ns low", "--namespace low: not in"),
        ("shop.py price.dat absent.dat", "absent.dat: no such file"),
        ("shop.py lines.dat broken.dat", "(line 2,"),
        ("shop.py latin.dat", "line 2: this line is not valid UTF-8"),
        ("shop.py bare.dat", "line 2: 'ö' can only stand in quotes"),
        ("shop.py loop.dat", "includes itself"),
        ("shop.py price.json -o price.json", "--data names the same file"),
        ("plan.lp --ns low", "--namespace is for a Python file"),
        ("creator.py price.dat --scenarios 2", "takes no --data"),
    ],
)
def test_bad_data(words, message, capsys):
    write({"lines.dat": "\n\n\n", "broken.dat": "\nparam ;", "loop.dat": "include loop.dat;"})
    write({"latin.dat": "\nset towns := 'Köln';".encode("cp1252"), "creator.py": CREATOR})
    write({"bare.dat": "\nset towns := Köln;"})
    assert main(["solve", *words.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "text",
    [
        "Made by hand.\npresolved 0 nblocks = 2\nBLOCKCONS 1\nnorth\nblockconss 2\nsouth range",
        "INCOMPLETE\n1\nPRESOLVED\n0\nNBLOCKS\n2\nBLOCK 1\nnorth\nBLOCK 2\nsouth\nMASTERCONSS\n"
        "LINKINGVARS\nopen\nMASTERVARS\n\\\\ aka STATICVARS\nBLOCKVARS 1\na\nBLOCKVAR 2\n",
        "INCOMPLETE\n1\nNBLOCKS\n0\nLINKINGVARS\nopen\n",
        "CONSDEFAULTMASTER\n0\nNBLOCKS\n2\nBLOCK 1\nnorth\nBLOCK 2\nsouth\nEND\nBy hand.",
        "PRESOLVED\n1\nNBLOCKS\n2\nBLOCK 1\nnorth\nnorth_clq\nBLOCK 2\nsouth\nBLOCKVARS 1\nt_a",
    ],
)
@pytest.mark.parametrize("name", ["plan.dec", "PLAN.DEC", "plan.lp.dec.xz"])
def test_dec_files_as_gcg_writes_and_reads_them(name, text):
    write({name: lzma.compress(text.encode("utf-16")) if "xz" in name else text})
    model = load_model(Path("plan.lp"))
    rows = [list(block.rows) for block in model.block.values()]
    assert rows == [["north"], ["south", "range", "range (other side)"]]


@pytest.mark.parametrize(
    "content", ["", b"\x1f\x8b", "NBLOCKS 1 BLOCK 1 east", "NBLOCKS 0 MASTERCONSS north", "BLOCK"]
)
def test_a_useless_dec_file_stops_only_what_needs_its_blocks(content, caplog, capsys):
    write({"plan.dec": content})
    assert objective("solve plan.lp --first-stage open") == 7
    assert objective("solve plan.lp --method extensive") == 7
    assert not caplog.text
    assert objective("solve plan.lp") == 7
    assert "plan.dec" in caplog.text
    assert main(["study", "plan.lp"]) == 2 and "plan.dec" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "value"),
    [
        ("solve models/shop.py price.dat --checkpoint cuts", 7),
        ("solve models/shop.py", 5),
        ("solve models/creator.py --scenarios 2 --checkpoint cuts --method benders", 5),
        ("study models/creator.py --scenarios 2", 5),
    ],
)
def test_paths_hold_when_the_script_changes_folder(line, value, tmp_path):
    write({"models/shop.py": MOVES + SHOP, "models/shop.dat": "param price := 5;"})
    write({"models/creator.py": CREATOR, "models/need": "3"})
    before = set(Path("models").iterdir())
    assert objective(f"{line} --logfile run.log") == value
    assert Path.cwd() == tmp_path and set(Path("models").iterdir()) == before
    assert Path("run.log").read_bytes() and Path("cuts").exists() == ("benders" in line)


@pytest.mark.parametrize("seed", [-1, 10**30])
def test_any_seed(seed, tmp_path):
    samples.write_smps(tmp_path)
    write({"creator.py": CREATOR, "need": "3"})
    assert objective(f"solve creator.py --sample 2 --seed {seed}") == 5
    # A Latin hypercube of this size draws each scenario in its exact share.
    assert objective(f"solve depots.sto --sample 20 --seed {seed}") == samples.OPTIMUM
    assert len(read_smps("depots.sto", sample=3, seed=seed).scenario) == 3


def write_stages(outcomes):
    core = "NAME a\nROWS\n N c\n G r0\n G r1\n G r2\nCOLUMNS\n"
    core += "".join(f" x{t} c 1 r{t} 1\n" for t in range(3))
    time = "TIME a\nPERIODS\n" + "".join(f" x{t} r{t} T{t}\n" for t in range(3))
    stoch = "STOCH a\nINDEP DISCRETE\n"
    for t, count in enumerate(outcomes, 1):
        stoch += "".join(f" RHS r{t} {k} T{t} {1 / count}\n" for k in range(count))
    write({"a.cor": core + "ENDATA", "a.tim": time + "ENDATA", "a.sto": stoch + "ENDATA"})


def test_a_solve_by_stages_takes_the_seed(monkeypatch):
    write_stages([2, 2])
    seeds, train = [], solving.train
    monkeypatch.setattr(solving, "train", lambda *given: seeds.append(given[6]) or train(*given))
    assert objective("solve a.sto --seed 12") == 1 and seeds == [12]


def test_too_large_a_tree_gets_advice_that_can_be_followed(capsys):
    write_stages([10_001, 10])
    assert main(["solve", "a.sto"]) == 2
    assert "more than 10,000 outcomes. List fewer" in capsys.readouterr().err
    with pytest.raises(FormatError, match=r"10,000 outcomes\. Its tree has more .* List fewer"):
        read_smps("a.sto", stages=True)
    write_stages([400, 400])
    assert main(["solve", "a.sto", "--method", "extensive"]) == 2
    assert "or --method extensive" in capsys.readouterr().err


def test_no_repeated_flag_is_dropped_in_silence(capsys):
    line = "solve f --cuts isparse --cuts tilted --seed 1 --seed 1"
    assert parse(line.split()).cuts == ("isparse", "tilted") and not capsys.readouterr().err
    line = "study f -o a --output b --time-limit 1 --timelimit 2 --kwarg k=1 --kwarg k=2"
    given = parse(line.split())
    assert (given.output, given.time_limit) == (Path("b"), 2)
    warned = [line.split()[2] for line in capsys.readouterr().err.splitlines()]
    assert warned == ["--output", "--timelimit", "--kwarg"]
