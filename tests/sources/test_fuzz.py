"""Damaged files give a sound model or a FormatError. $ISPARSE_FUZZ sets the number of rounds."""

import os
import random
import re

import pytest

from pyomo_isparse import FormatError
from tests.sources import samples
from tests.sources.samples import load_model

ROUNDS = int(os.environ.get("ISPARSE_FUZZ", 250))
TARGETS = [
    ("depots.cor", samples.CORE),
    ("depots.tim", samples.TIME),
    ("depots.tim", samples.EXPLICIT_TIME),
    ("depots.sto", samples.STOCH),
    ("depots.sto", samples.PRODUCT_STOCH),
    ("flat.mps", samples.CORE),
    ("flat.lp", samples.LP),
]
WORDS = [
    *sorted({word for _, text in TARGETS for word in text.split()}),
    *("0", "-1", "1e30", "-1e30", "inf", "-inf", "nan", "1e999", "1e-999", "1,5", "1D2", "٣"),
    *("ADD", "MULTIPLY", "OBJSENSE", "OBJNAME", "MAX", "QUADOBJ", "FR", "MI", "BV", "FX", "LI"),
    *("LO", "free", ">=", "[", "^2", "*", "$", "'", "é", "\t", "\n", "\x00", "\x0c", "x" * 300),
]


def damage(text, rng):
    for _ in range(rng.choice([1, 1, 2, 3, 6])):
        pattern = rng.choice([r"\S+", r"\S+", r".*\n", r"(?s)."])
        pieces = list(re.finditer(pattern, text))
        if not pieces:
            break
        piece, other, word = rng.choice(pieces), rng.choice(pieces)[0], rng.choice(WORDS)
        new = rng.choice(["", other, word, piece[0] + other, f"{piece[0]} {word} "])
        text = text[: piece.start()] + new + text[piece.end() :]
    return text


@pytest.mark.parametrize("target", range(len(TARGETS)))
def test_damage_never_crashes_a_reader(tmp_path, target):
    name, text = TARGETS[target]
    samples.write_smps(tmp_path)
    rng, refused = random.Random(target), 0
    for _ in range(ROUNDS):
        (tmp_path / name).write_text(damage(text, rng), encoding="utf-8")
        try:
            model = load_model(tmp_path / name)
        except FormatError as error:
            assert str(error).startswith(str(tmp_path))
            refused += 1
        else:
            assert not re.search(
                r"[ (]-?(nan|inf)[,)}]", str(list(samples.content(model).values()))
            )
    assert 0 < refused < ROUNDS


@pytest.mark.parametrize("target", range(len(TARGETS)))
def test_a_file_cut_off_anywhere_is_refused(tmp_path, target):
    name, text = TARGETS[target]
    samples.write_smps(tmp_path)
    for length in range(len(text.rstrip())):
        (tmp_path / name).write_text(text[:length])
        with pytest.raises(FormatError, match=name):
            load_model(tmp_path / name)
