import gzip

import pytest

from pyomo_isparse import FormatError, read_smps
from pyomo_isparse.sources.smps.locating import is_smps, locate
from tests.sources import samples
from tests.sources.samples import CORE, STOCH, TIME, load_model


@pytest.fixture
def find(tmp_path):
    def find(names, given):
        for name in names.split():
            (tmp_path / name).touch()
        assert is_smps(tmp_path / given)
        return " ".join(path.name for path in locate(tmp_path / given))

    return find


@pytest.mark.parametrize(
    "names",
    [
        ("a.COR", "a.TIM", "a.STO"),
        ("a.core", "a.time", "a.stoch"),
        ("a.v2.mps.gz", "A.V2.tim", "a.v2.sto.GZ"),
    ],
)
def test_any_file_or_the_stem_names_the_instance(tmp_path, names):
    for name, text in zip(names, (CORE, TIME, STOCH), strict=True):
        pack = gzip.compress if name.lower().endswith("gz") else bytes
        (tmp_path / name).write_bytes(pack(text.encode()))
    for name in (*names, "a.v2" if "v2" in names[0] else "a"):
        assert list(load_model(tmp_path / name).scenario) == ["low", "high"]


def test_an_mps_file_beside_a_core_is_a_model_of_its_own(tmp_path):
    stoch = samples.write_smps(tmp_path)
    (tmp_path / "depots.mps").write_text(CORE.replace("ship", "sail"))
    assert "sail" in load_model(tmp_path / "depots.mps").x
    assert "ship" in read_smps(str(stoch)).scenario["low"].y


def test_missing_and_rival_files(tmp_path):
    stoch = samples.write_smps(tmp_path)
    (tmp_path / "depots.time").write_text(TIME)
    with pytest.raises(FormatError, match=r"depots\.tim and depots\.time could each be"):
        read_smps(stoch)
    (tmp_path / "depots.cor").unlink()
    with pytest.raises(FormatError, match="core file is missing"):
        read_smps(stoch)
    with pytest.raises(FormatError, match="no such file"):
        read_smps(tmp_path / "elsewhere" / "depots.sto")


@pytest.mark.parametrize(
    ("files", "others", "given"),
    [
        ("a.cor a.tim a-2.sto", "a-3.sto b.cor b.tim", "a-2.sto"),
        ("a.cor a.tim a-2.sto", "a-3.sto", "a-2"),
        ("a.cor a.tim a-2.sto", "b.sto", "a.cor"),
        ("a.cor a.tim a-2.sto", "b.sto", "a"),
        ("a.cor a.tim a-2.sto", "._a-2.sto a-2.sto.gz", ""),
        ("a.cor a.tim a-2.sto", "a-2.mps", "a-2.sto"),
        ("a.mps a.tim a-2.sto", "", "a.mps"),
        ("a-2.mps a-2.tim a-2.sto", "a.cor a.tim", "a-2.mps"),
        ("a-2.cor a-2.tim a-2-6.sto", "a.cor a.tim a-3.cor a-3.tim", "a-2-6.sto"),
        ("a.cor a.tim a-25.sto", "a-2.cor a-2.tim", "a-25.sto"),
        ("a.cor a.tim a-25.sto", "a-2.cor a-2.tim a-2-6.sto", "a.tim"),
        ("a.cor a-2.tim a-2-6.sto", "a-3.tim a-3-6.sto", "a-2.tim"),
        ("A.COR A.TIM a1.sto", "", "a1.sto"),
        ("a.cor a.tim a.sto.16", "a.sto", "a.sto.16"),
        ("a-base.cor a.tim a.sto", "a.cor", "a-base.cor"),
    ],
)
def test_a_name_that_begins_the_stoch_files_belongs_to_it(find, caplog, files, others, given):
    assert find(f"{files} {others}", given) == files
    assert not caplog.text


def test_the_folders_only_file_is_taken_with_a_warning(find, caplog):
    assert find("base.cor time.tim dry.sto wet.sto", "dry.sto") == "base.cor time.tim dry.sto"
    assert "base.cor is taken for its core file" in caplog.text


@pytest.mark.parametrize(
    ("names", "given", "message"),
    [
        ("a.cor a.tim a-2.sto a-3.sto", "a.cor", r"a-2.sto and a-3.sto could each be.*\.smps"),
        ("a.cor a.tim a-2.sto a-3.sto", "", "a-2.sto and a-3.sto could each be"),
        ("a.cor b.cor c.tim c.sto", "c.sto", "a.cor and b.cor could each be its core"),
        ("a.cor a.tim a.sto b.sto", "b.sto", "core file is missing"),
    ],
)
def test_nothing_is_guessed(find, names, given, message):
    with pytest.raises(FormatError, match=message):
        find(names, given)


def test_a_list_names_the_files_in_any_order(tmp_path):
    (tmp_path / "the data").mkdir()
    samples.write_smps(tmp_path / "the data")
    names = [f"the data/depots.{suffix}" for suffix in ("sto", "cor", "tim")]
    (tmp_path / "a.smps").write_text("\n\n".join(["* three files", *names]))
    assert list(load_model(tmp_path / "a.smps").scenario) == ["low", "high"]


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("", "lists no stoch file"),
        ("other.sto", "line 3: there is no file 'other.sto'"),
        ("depots.tim", "line 3: .* second time file"),
        ("ROWS", "line 3: expected the name"),
    ],
)
def test_faults_in_a_list(tmp_path, last, message):
    samples.write_smps(tmp_path)
    (tmp_path / "a.smps").write_text(f"depots.cor\ndepots.tim\n{last}")
    with pytest.raises(FormatError, match=message):
        read_smps(tmp_path / "a.smps")
