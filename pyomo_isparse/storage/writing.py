"""Writing a file so that a full disk or a crash leaves the earlier file whole."""

from __future__ import annotations

import errno
import os
import time
from contextlib import suppress
from pathlib import Path

#: Faults of a folder that takes no new file or name, though the file itself may be writable.
_FIXED_NAME = (errno.EACCES, errno.EPERM, errno.EROFS, errno.EBUSY, errno.ENAMETOOLONG)
#: Seconds to wait between attempts to replace a file that another program has open.
_WAITS = (0.01, 0.05, 0.2)


def is_disk_full(error: OSError) -> bool:
    return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def scratch_beside(path: str | os.PathLike[str]) -> Path:
    """This process's scratch file, beside the file that is behind any links."""
    return Path(f"{os.path.realpath(path)}.{os.getpid()}.partial")


def replace_file(path: str | os.PathLike[str], content: bytes) -> None:
    """Whenever the process or the machine dies, `path` holds the old content or the new."""
    target, partial = Path(os.path.realpath(path)), scratch_beside(path)
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):  # there is no earlier file, or the file system has no modes
            partial.chmod(target.stat().st_mode)
        for wait in _WAITS:
            # Windows refuses while a reader, such as a virus scanner, has either file open.
            with suppress(PermissionError):
                partial.replace(target)
                return
            time.sleep(wait)
        partial.replace(target)
    finally:
        with suppress(OSError):
            partial.unlink()


def write_file(path: str | os.PathLike[str], content: bytes) -> None:
    """As `replace_file`, but what cannot be replaced is written in place.

    That is a device, a pipe, a file mounted into a container, or one in a read-only folder.
    """
    path = Path(path)
    special = path.parent in (Path("/dev"), Path("/dev/fd"), Path("/proc/self/fd"))
    if not special and (not path.exists() or (path.is_file() and os.access(path, os.W_OK))):
        try:
            return replace_file(path, content)
        except OSError as error:
            if error.errno not in _FIXED_NAME:
                raise
    path.write_bytes(content)
