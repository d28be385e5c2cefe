"""However a file is saved, each reader finds the same model in it."""

import bz2
import gzip
import lzma
import re

import pytest

from pyomo_isparse import FormatError
from tests.sources.samples import CORE, LP, STOCH, TIME, content, load_model

SAVED = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-32": lambda text: text.encode("utf-32"),
    "tabs": lambda text: re.sub(" +", "\t", text).encode(),
    "non-breaking spaces": lambda text: text.replace(" ", "\xa0").encode(),
    "code page": lambda text: (
        text.replace("DEPOTS", "DÉPÔTS").replace("Two", "Zwö").encode("cp1252")
    ),
    "blank lines": lambda text: ("\n" + text.replace("\n", "  \n\n")).encode(),
    "indented": lambda text: re.sub("(?m)^", "  ", text).encode(),
    "flush left": lambda text: re.sub("(?m)^ +", "", text).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "dos end mark": lambda text: text.encode() + b"\x1a",
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}
FILES = {
    "smps": {"a.cor": CORE, "a.tim": TIME, "a.sto": STOCH},
    "mps": {"a.mps": CORE},
    "lp": {"a.lp": LP},
}


def load(folder, files, save):
    for name, text in files.items():
        (folder / name).write_bytes(save(text))
    return content(load_model(folder / name))


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize("way", SAVED)
def test_the_way_of_saving_does_not_matter(tmp_path, kind, way):
    assert load(tmp_path, FILES[kind], SAVED[way]) == load(tmp_path, FILES[kind], str.encode)


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda text: gzip.compress(text.encode())[:-20], "gzip data is damaged"),
        (lambda text: bz2.compress(text.encode())[:-20], "bzip2 data is damaged"),
        (lambda text: lzma.compress(text.encode())[:-20], "xz data is damaged"),
        (lambda text: text.encode("utf-16-le"), "not a text file"),
        (lambda text: b"", "empty|no variables"),
    ],
)
def test_unreadable_files_are_named(tmp_path, kind, save, message):
    with pytest.raises(FormatError, match=rf"a\.\w+.*({message})"):
        load(tmp_path, FILES[kind], save)


@pytest.mark.parametrize("kind", FILES)
def test_names_must_be_utf8(tmp_path, kind):
    # In this code page the second byte of the name is a backslash, which starts an LP comment.
    files = {name: re.sub("far|spare", "表", text) for name, text in FILES[kind].items()}
    assert "x[表]" in load(tmp_path, files, str.encode)
    with pytest.raises(FormatError, match=r"line (7|12): .*UTF-8"):
        load(tmp_path, files, lambda text: text.encode("cp932"))


@pytest.mark.parametrize(("name", "text"), [("a.mps", "* {}\n" + CORE), ("a.lp", "\\{}\n" + LP)])
@pytest.mark.parametrize("encoding", ["latin-1", "utf-8"])
def test_cplex_declares_its_encoding(tmp_path, name, text, encoding):
    text = re.sub("far|spare", "Köln", text.format("ENCODING=ISO-8859-1"))
    assert "x[Köln]" in load(tmp_path, {name: text}, lambda text: text.encode(encoding))


def test_missing_and_unknown_files(tmp_path):
    (tmp_path / "model.txt").write_text(LP)
    for name, message in [("model.txt", "unknown kind"), ("no.lp", "no such"), ("", "a folder")]:
        with pytest.raises(FormatError, match=message):
            load_model(tmp_path / name)


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize(
    "tail",
    [b"IMPORTANCES\nfar 2\n", b"Bounds are in tonnes, to the end\n\xe9\n", b"\x1a1 2\n"],
)
def test_text_after_the_end_is_passed_over_with_a_warning(tmp_path, kind, tail, caplog):
    plain = load(tmp_path, FILES[kind], str.encode)
    assert load(tmp_path, FILES[kind], lambda text: text.encode() + tail) == plain
    assert caplog.text.count("the text after") == len(FILES[kind])


@pytest.mark.parametrize("kind", FILES)
def test_a_repeated_end_is_harmless(tmp_path, kind):
    twice = load(tmp_path, FILES[kind], lambda text: (text + text.split()[-1]).encode())
    assert twice == load(tmp_path, FILES[kind], str.encode)


@pytest.mark.parametrize(
    ("kind", "name", "tail"),
    [
        ("mps", "a.mps", "NAME again\nQMATRIX\n far far 2\nENDATA\n"),
        ("smps", "a.sto", "INDEP DISCRETE\n"),
        ("lp", "a.lp", "Binaries\n chairs\n"),
        ("lp", "a.lp", " chairs <= 2\nEnd\n"),
    ],
)
def test_a_model_that_goes_on_after_the_end_is_refused(tmp_path, kind, name, tail):
    with pytest.raises(FormatError, match=f"{name}, line .* comes after"):
        load(tmp_path, FILES[kind] | {name: FILES[kind][name] + tail}, str.encode)
