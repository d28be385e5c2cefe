"""The store of compiled code on disk. Whatever is wrong with it counts as a missing entry.

An entry is two files, with the suffixes of numba's own cache: the index (.nbi) holds the checksum
of the code (.nbc). The code is written first and is named after its checksum, so processes that
write at the same time cannot mix their entries.
"""

from __future__ import annotations

import functools
import hashlib
import inspect
import os
import sys
import uuid
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from types import ModuleType

REMEDY = "Set NUMBA_CACHE_DIR to a writable folder with room."
#: The entries that no folder would take.
unsaved: dict[str, bytes] = {}
#: What has gone wrong with the store, and has yet to be told to the user.
complaints: list[str] = []


def checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def load(name: str, folders: Sequence[Path]) -> bytes | None:
    """The code of the entry `name`, from the first folder that has it undamaged."""
    if name in unsaved:
        return unsaved[name]
    for folder in folders:
        try:
            expected = (folder / f"{name}.nbi").read_text(encoding="ascii")
            if expected.isalnum():
                code = (folder / f"{name}.{expected}.nbc").read_bytes()
                if checksum(code) == expected:
                    return code
            complaints.append(f"The kernel cache in {folder} is damaged. It is compiled anew.")
        except (FileNotFoundError, NotADirectoryError):
            pass
        except (OSError, ValueError):
            complaints.append(f"The kernel cache in {folder} cannot be read. It is compiled anew.")
    return None


def save(name: str, code: bytes, folders: Sequence[Path]) -> None:
    """Write an entry to the first folder that takes it, or else keep it in memory."""
    for folder in folders:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            _write(folder / f"{name}.{checksum(code)}.nbc", code)
            _write(folder / f"{name}.nbi", checksum(code).encode())
            return
        except OSError as error:
            failure = f"{folder} ({error.strerror})"
    unsaved[name] = code
    complaints.append(
        f"Compiled kernels cannot be saved in {failure}, so every process compiles them anew. "
        + REMEDY
    )


@functools.cache
def source_stamp(module_name: str) -> str:
    """A checksum of all that the compiled code of a module rests on.

    That is its source and its constants, and those of the kernel modules that it imports.
    """
    found: dict[str, str] = {}
    waiting = [module_name]
    while waiting:
        if (name := waiting.pop()) in found:
            continue
        module = sys.modules[name]
        constants = [
            (key, value)
            for key, value in vars(module).items()
            if key.isupper() and isinstance(value, int | float)
        ]
        found[name] = f"{_source(module)}{constants}"
        for value in vars(module).values():
            home = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", "")
            if str(home).startswith(f"{__package__}."):
                waiting.append(home)
    return checksum(repr(sorted(found.items())).encode())


def _source(module: ModuleType) -> str:
    try:
        return inspect.getsource(module)
    except (OSError, TypeError):  # a frozen program has none, and changes only as a whole
        return str(os.stat(sys.executable).st_mtime)


def _write(path: Path, data: bytes) -> None:
    draft = path.with_name(f"{uuid.uuid4().hex[:16]}.tmp")
    try:
        draft.write_bytes(data)
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()
