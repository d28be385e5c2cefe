"""The processes of a solve, and steps that all of them leave in the same way."""

from __future__ import annotations

import pickle
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from pyomo_isparse.core import effort
from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.tolerances import ZERO
from pyomo_isparse.errors import OptionError
from pyomo_isparse.parallel.base import Result
from pyomo_isparse.parallel.threads import allowed_cores
from pyomo_isparse.reporting.streams import print_error

#: After polling for a while, a waiting rank naps for a share of its wait so far.
_NAP_SHARE, _LONGEST_NAP = 1 / 32, 5e-3


class Failure(NamedTuple):
    """An exception on its way to the other ranks."""

    rank: int
    #: A stop gives way to a real error on another rank.
    is_stop: bool
    pickled: bytes | None
    summary: str
    trace: str


class RankTraceback(Exception):
    """Shows where an error arose on another rank."""


class Ranks:
    """The ranks of a communicator, or this process alone. Every rank must make the same calls."""

    def __init__(self, comm: Any = None) -> None:
        self._comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self._raised: BaseException | None = None

    def everywhere(self, work: Callable[[], Result]) -> Result:
        """This rank's result of `work`. If it raises on any rank, all raise that error."""
        if self._comm is None:
            return work()
        results: list[Result] = []
        outcomes = self.gather(self.attempt(lambda: results.append(work())))
        self.unpack(self.broadcast(pickle.dumps(_worst(map(pickle.loads, outcomes)))))
        return results[0]

    def collect(self, work: Callable[[], Result]) -> list[Result]:
        """As `everywhere`, but rank 0 gets the results of all ranks, and the others get none."""
        if self._comm is None:
            return [work()]
        messages = self.gather(self.everywhere(lambda: _dumps(work())))
        return self.everywhere(lambda: [pickle.loads(message) for message in messages])

    def on_first(self, work: Callable[[], Result]) -> Result:
        """Run `work` on rank 0. All ranks return its result, or raise its error."""
        if self._comm is None:
            return work()
        result: Result = self.unpack(self.broadcast(b"" if self.rank else self.attempt(work)))[0]
        return result

    def attempt(self, work: Callable[[], Any]) -> bytes:
        """A message with the result of `work`, or with its failure."""
        try:
            return _dumps(work())
        except BaseException as error:
            self._raised = error
            return _dumps(_failure(self.rank, error))

    def unpack(self, *messages: bytes) -> list[Any]:
        """The results in messages from `attempt`. Raises if one holds a failure."""
        results = [pickle.loads(message) for message in messages]
        failure, own, self._raised = _worst(results), self._raised, None
        if failure is None:
            return results
        if failure.rank == self.rank and own is not None:
            raise own
        raise _revived(failure) from RankTraceback(f"on rank {failure.rank}\n{failure.trace}")

    def broadcast(self, message: bytes) -> bytes:
        """Rank 0's message."""
        with _meeting(self._comm):
            return bytes(self._comm.bcast(message))

    def scatter(self, messages: Sequence[bytes] | None) -> bytes:
        """This rank's one of the messages that rank 0 gives."""
        with _meeting(self._comm):
            return bytes(self._comm.scatter(messages))

    def gather(self, message: bytes) -> list[bytes]:
        """The messages of all ranks on rank 0, and none elsewhere."""
        with _meeting(self._comm):
            return self._comm.gather(message) or []

    def cores(self) -> int:
        """This rank's share of the cores that it and the other ranks of its node may use."""
        from mpi4py import MPI

        own = allowed_cores()
        with _meeting(self._comm):
            node = self._comm.Split_type(MPI.COMM_TYPE_SHARED)
            everyone = node.allgather(own)
            node.Free()
        return share_of_cores(own, everyone)


def share_of_cores(own: set[int], everyone: Sequence[set[int]]) -> int:
    users = Counter(core for cores in everyone for core in cores)
    return max(1, int(sum(1 / users[core] for core in own) + ZERO))


@contextmanager
def joined(comm: Any) -> Iterator[Ranks]:
    """The ranks of the option `comm`, on a private copy that keeps our messages from the user's."""
    if comm is None:
        yield Ranks()
        return
    # Whoever has a communicator has imported MPI. To import it here would initialise it.
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not isinstance(comm, mpi.Intracomm) or comm == mpi.COMM_NULL:
        raise OptionError(
            f"Option 'comm' is {comm!r}; it must be an mpi4py communicator that this process is "
            "part of, such as MPI.COMM_WORLD."
        )
    if comm.Get_size() == 1:
        yield Ranks()
        return
    from mpi4py.util import pkl5  # its messages may exceed 2 GB

    with _meeting(comm):
        private = pkl5.Intracomm(comm.Dup())
    try:
        yield Ranks(private)
    finally:
        private.Free()


@contextmanager
def _meeting(comm: Any) -> Iterator[None]:
    """Wait for all ranks without holding a core, as MPI's own waits do; then exchange data."""
    try:
        request, began = comm.Ibarrier(), time.perf_counter()
        while not request.Test():
            waited = time.perf_counter() - began
            if waited > effort.POLLING:
                time.sleep(min(_NAP_SHARE * waited, _LONGEST_NAP))
        yield
    except BaseException as error:
        # The ranks are out of step, so no message could tell the others.
        print_error(traceback.format_exc())
        comm.Abort(130 if isinstance(error, KeyboardInterrupt) else 1)
        raise


def _dumps(value: Any) -> bytes:
    return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)


def _worst(results: Any) -> Failure | None:
    failures = [result for result in results if isinstance(result, Failure)]
    return min(failures, key=lambda failure: failure.is_stop, default=None)


def _failure(rank: int, error: BaseException) -> Failure:
    try:
        pickled = _dumps(error)
    except Exception:
        pickled = None
    summary, trace = f"{type(error).__name__}: {error}", "".join(traceback.format_exception(error))
    return Failure(rank, isinstance(error, Stopped), pickled, summary, trace)


def _revived(failure: Failure) -> BaseException:
    """The error itself; or its words, if it is of a class that does not survive the journey."""
    try:
        error: BaseException = pickle.loads(failure.pickled or b"")
    except Exception:
        return RuntimeError(failure.summary)
    return error
