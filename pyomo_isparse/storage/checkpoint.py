"""Checkpoint files. docs/checkpoint-format.md describes the bytes."""

from __future__ import annotations

import hashlib
import os
import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.errors import FormatError, OptionError
from pyomo_isparse.storage.writing import is_disk_full, replace_file, scratch_beside

#: Version 2 has the layout of version 1, and marks cuts on blocks that reductions have made.
VERSION = 2
#: As in PNG, the odd bytes show whether the file was ever treated as text.
_MAGIC = b"\x89ISPARSE\r\n\x1a\n"
_DIGEST = 32
_VERSION = struct.Struct("<I")
#: The counts of blocks, cuts, entries and incumbent values; the bound; and two digests.
_HEADER = struct.Struct("<4Qd32s32s")
_REMEDY = "The file is left as it is. Name another file, or delete this one to start afresh."


class Checkpoint(NamedTuple):
    """Cut c is theta[owners[c]] >= constants[c] + its entries, from starts[c] to starts[c + 1].

    An owner of `blocks + k` marks a feasibility cut of block k. All is in the minimising sense.
    """

    #: Holds only for the problem whose digest is `whole`.
    bound: float
    whole: bytes
    #: The digest of the first stage's rows and bounds.
    stage: bytes
    #: For each block, a digest of its name and links, and one of its data.
    labels: NDArray[np.void]
    fingerprints: NDArray[np.void]
    floors: Floats
    owners: Ints = np.empty(0, np.int64)
    constants: Floats = np.empty(0)
    starts: Ints = np.zeros(1, np.int64)
    indices: Ints = np.empty(0, np.int64)
    coefficients: Floats = np.empty(0)
    #: First-stage values; empty if no solution is known.
    incumbent: Floats = np.empty(0)
    #: Whether the blocks are not the model's own, but split, merged or linked anew.
    reduced: bool = False


def _layout(blocks: int, cuts: int, entries: int, values: int) -> list[tuple[str, int]]:
    """The type and length of each array, in the order of `Checkpoint`."""
    return [
        *(("V32", blocks), ("V32", blocks), ("<f8", blocks)),
        *(("<i8", cuts), ("<f8", cuts), ("<i8", cuts + 1)),
        *(("<i4", entries), ("<f8", entries), ("<f8", values)),
    ]


def encode(saved: Checkpoint) -> bytes:
    counts = len(saved.floors), len(saved.owners), len(saved.indices), len(saved.incumbent)
    parts = [_MAGIC, _VERSION.pack(1 + saved.reduced), _HEADER.pack(*counts, *saved[:3])]
    for array, (kind, _) in zip(saved[3:-1], _layout(*counts), strict=True):
        parts.append(np.asarray(array, kind).tobytes())
    body = b"".join(parts)
    return body + hashlib.sha256(body).digest()


def write_checkpoint(path: str, saved: Checkpoint) -> None:
    replace_file(path, encode(saved))


def read_checkpoint(path: str) -> Checkpoint | None:
    """None if there is no such file yet."""
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            raise OptionError(f"The checkpoint {path} is a folder or a device. Name a file.")
        with open(path, "rb") as file:
            content = file.read(len(_MAGIC))
            if content == _MAGIC:
                content += file.read()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise OptionError(f"Cannot read the checkpoint {path}: {error.strerror}.") from error
    try:
        return _decode(content)
    except FormatError as error:
        raise refusal(path, str(error)) from None


def check_checkpoint(path: str, logfile: str | None = None) -> None:
    """Raise now if the file cannot be resumed from, or cannot be written later."""
    target, partial = Path(os.path.realpath(path)), scratch_beside(path)
    if logfile is not None and scratch_beside(logfile) == partial:
        raise OptionError(f"The options 'checkpoint' and 'logfile' both name {path}. Change one.")
    read_checkpoint(path)
    try:
        if target.is_dir() or (target.exists() and not os.access(target, os.W_OK)):
            raise OptionError(f"Cannot write the checkpoint {path!r}. Name a writable file.")
        partial.touch()
        partial.unlink()
    except OSError as error:
        if is_disk_full(error):
            return  # each save tries again, and warns
        raise OptionError(
            f"Cannot write the checkpoint {path}: {error.strerror}. "
            "Give a path in a writable folder that exists."
        ) from error


def refusal(path: str, fault: str) -> FormatError:
    return FormatError(f"{path}: {fault}. {_REMEDY}")


def _decode(content: bytes) -> Checkpoint:
    if not content:
        raise FormatError("the checkpoint is empty")
    if not content.startswith(_MAGIC):
        if b"ISPARSE" in content.replace(b"\0", b"")[:12] and not content.isascii():
            raise FormatError("the checkpoint is damaged: it was cut short, or copied as text")
        raise FormatError("this is not an isparse checkpoint")
    body, at = memoryview(content)[:-_DIGEST], len(_MAGIC) + _VERSION.size
    # The version comes first, because a later one may end differently.
    version = _VERSION.unpack_from(content, len(_MAGIC))[0] if len(content) >= at else 0
    if version > VERSION:
        raise FormatError(
            f"the checkpoint has format version {version}, and this pyomo-isparse reads up to "
            f"version {VERSION}; a newer release can resume from it"
        )
    if len(body) < at + _HEADER.size or hashlib.sha256(body).digest() != content[-_DIGEST:]:
        raise FormatError("the checkpoint is damaged: its checksum does not match")
    header = _HEADER.unpack_from(body, at)
    at += _HEADER.size
    layout, arrays = _layout(*header[:4]), []
    if not version or at + sum(np.dtype(kind).itemsize * n for kind, n in layout) != len(body):
        raise FormatError("the checkpoint is damaged: its header does not fit its contents")
    for kind, length in layout:
        arrays.append(np.frombuffer(body, kind, length, at))
        at += arrays[-1].nbytes
    saved = Checkpoint(*header[4:], *arrays)._replace(reduced=version == 2)
    if not _is_sound(saved):
        raise FormatError("the checkpoint is damaged: it holds impossible numbers")
    return saved


def _is_sound(saved: Checkpoint) -> bool:
    starts, numbers = saved.starts, (saved.constants, saved.coefficients, saved.incumbent)
    return bool(
        starts[0] == 0
        and starts[-1] == len(saved.indices)
        and (starts[1:] >= starts[:-1]).all()
        and ((saved.owners >= 0) & (saved.owners < 2 * len(saved.floors))).all()
        and (saved.indices >= 0).all()
        and all(np.isfinite(array).all() for array in numbers)
        and (saved.floors < np.inf).all()
        and saved.bound < np.inf
    )
