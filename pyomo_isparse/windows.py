"""Suspends and ends a child process on Windows, which has no signals for that."""

from __future__ import annotations

import ctypes
import sys
from contextlib import suppress
from ctypes import wintypes

import psutil

assert sys.platform == "win32"

# Names and layouts from winnt.h.
_PROCESS_TERMINATE, _PROCESS_SET_QUOTA = 0x1, 0x100
_JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE = 0x2000
_JOB_OBJECT_EXTENDED_LIMIT_INFORMATION = 9


class _ExtendedLimits(ctypes.Structure):
    """JOBOBJECT_EXTENDED_LIMIT_INFORMATION on 64 bits, of which only LimitFlags is used."""

    _fields_ = (
        ("before", ctypes.c_byte * 16),
        ("flags", wintypes.DWORD),
        ("after", ctypes.c_byte * 124),
    )


_kernel = ctypes.WinDLL("kernel32", use_last_error=True)
_kernel.CreateJobObjectW.restype = _kernel.OpenProcess.restype = wintypes.HANDLE


class WindowsProcess:
    """A process that ends with this one, even while it is suspended. Raises OSError if it cannot.

    It is put in a job object, which psutil does not offer. Windows kills a job's processes once
    the last handle to the job is closed.
    """

    def __init__(self, pid: int) -> None:
        try:
            self._process = psutil.Process(pid)
        except psutil.Error as error:
            raise OSError from error
        self._job = wintypes.HANDLE(_kernel.CreateJobObjectW(None, None))
        rights = _PROCESS_TERMINATE | _PROCESS_SET_QUOTA
        process = wintypes.HANDLE(_kernel.OpenProcess(rights, False, pid))
        limits = _ExtendedLimits(flags=_JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE)
        try:
            limited = _kernel.SetInformationJobObject(
                self._job,
                _JOB_OBJECT_EXTENDED_LIMIT_INFORMATION,
                ctypes.byref(limits),
                ctypes.sizeof(limits),
            )
            if not limited or not _kernel.AssignProcessToJobObject(self._job, process):
                error_code = ctypes.get_last_error()
                self.kill()
                raise ctypes.WinError(error_code)
        finally:
            _kernel.CloseHandle(process)

    def hold(self, held: bool) -> None:
        with suppress(psutil.Error, OSError):  # it has ended
            if held:
                self._process.suspend()
            else:
                self._process.resume()

    def kill(self) -> None:
        _kernel.CloseHandle(self._job)
