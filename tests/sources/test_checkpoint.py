import hashlib
import os
import pickle
import struct
from pathlib import Path

import numpy as np
import pytest

from pyomo_isparse import FormatError, OptionError
from pyomo_isparse.storage import checkpoint
from pyomo_isparse.storage.checkpoint import (
    check_checkpoint,
    encode,
    read_checkpoint,
    write_checkpoint,
)

VERSION_1 = Path(__file__).parent / "data" / "version-1.checkpoint"
CONTENT = VERSION_1.read_bytes()


def sealed(body):
    return body + hashlib.sha256(body).digest()


def refused(tmp_path, content, words=None):
    path = tmp_path / "cuts"
    path.write_bytes(content)
    with pytest.raises(FormatError, match=words) as raised:
        check_checkpoint(str(path))
    assert str(path) in str(raised.value)
    assert path.read_bytes() == content and list(tmp_path.iterdir()) == [path]


def test_version_1_is_laid_out_as_documented():
    assert CONTENT[:16] == b"\x89ISPARSE\r\n\x1a\n\x01\0\0\0"
    blocks, cuts, entries, values, bound = struct.unpack_from("<4Qd", CONTENT, 16)
    assert len(CONTENT) == 120 + 72 * blocks + 24 * cuts + 8 + 12 * entries + 8 * values + 32
    assert sealed(CONTENT[:-32]) == CONTENT
    saved = read_checkpoint(str(VERSION_1))
    assert (blocks, values, bound, cuts) == (3, 5, saved.bound, len(saved.constants))
    assert struct.unpack("<5d", CONTENT[-72:-32]) == tuple(saved.incumbent)
    assert encode(saved) == CONTENT


def test_any_changed_byte_and_any_truncation_is_refused(tmp_path):
    for at in [*range(140), *range(140, len(CONTENT), 13), len(CONTENT) - 1]:
        refused(tmp_path, CONTENT[:at] + bytes([CONTENT[at] ^ 0x10]) + CONTENT[at + 1 :])
        refused(tmp_path, CONTENT[:at])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "empty"),
        (b"NAME model\nROWS\n", "not an isparse checkpoint"),
        (b"ISPARSE notes\n", "not an isparse checkpoint"),
        (pickle.dumps({"cuts": []}), "not an isparse checkpoint"),
        (CONTENT + b"\n", "checksum"),
        (CONTENT.replace(b"\r\n", b"\n"), "copied as text"),
        (CONTENT[:12] + b"\x03\0\0\0 anything", "version 3"),
        (sealed(CONTENT[:16] + b"\xff" * 8 + CONTENT[24:-32]), "does not fit"),
    ],
    ids=range(8),
)
def test_the_error_names_the_fault(tmp_path, content, words):
    refused(tmp_path, content, words)


@pytest.mark.parametrize(
    ("field", "value"),
    [
        *(("owners", 6), ("owners", -1), ("starts", -1), ("indices", -1)),
        *(("constants", np.nan), ("coefficients", np.inf), ("floors", np.inf)),
        *(("floors", np.nan), ("incumbent", np.nan)),
    ],
)
def test_impossible_numbers_under_a_right_checksum(tmp_path, field, value):
    saved = read_checkpoint(str(VERSION_1))
    array = getattr(saved, field).copy()
    array[1] = value
    refused(tmp_path, encode(saved._replace(**{field: array})), "impossible")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "cuts"
    path.write_bytes(CONTENT)
    monkeypatch.setattr(checkpoint.os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        write_checkpoint(str(path), read_checkpoint(str(path))._replace(bound=0.0))
    assert path.read_bytes() == CONTENT and list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_a_link_and_the_permissions_survive(tmp_path):
    path, link = tmp_path / "cuts", tmp_path / "link"
    path.touch(0o600)
    link.symlink_to(path)
    write_checkpoint(str(link), read_checkpoint(str(VERSION_1)))
    assert link.is_symlink() and path.read_bytes() == CONTENT
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("name", ["absent/cuts", ".", "", "file/cuts"])
def test_paths_that_cannot_be_written(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(OptionError, match="checkpoint"):
        check_checkpoint(name)
    assert os.listdir() == ["file"]
