"""One worker of a job, and the transactions that it opens."""

from collections.abc import Callable
from typing import Literal, TypeVar, overload

from wit_world.imports import jobs as host

from . import _locks, _wire
from ._collections import read_keys
from ._errors import Error
from ._host import now_ms
from ._wire import U32, U64, Duration, Name, ask, number

T = TypeVar("T")


class Job:
    """A job, as one of its workers sees it. What worker 0 returns is the job's result."""

    def __init__(self) -> None:
        worker = host.identify()
        self.id = worker.job
        #: Which worker this is, from 0.
        self.index = worker.index
        self.workers = worker.count
        #: 1 at this worker's first start, and more at each later one.
        self.incarnation = worker.incarnation
        self._scratch = worker.scratch
        self._is_locking = False

    def key(self, name: object) -> str:
        """A key of this job's own, the same for all workers. It is deleted when the job ends."""
        return f"{self._scratch}{name}"

    def allow_local_commits(self, allowed: bool = True) -> None:
        """Lets a strict transaction on keys that nobody else writes return before it is logged.

        Should such a commit be undone, the worker is started again. `sync` waits for the log.
        """
        host.allow_local_commits(bool(allowed))

    def transact(
        self,
        work: Callable[[], T],
        level: Literal["strict", "snapshot", "release"] = "strict",
    ) -> T:
        """Runs `work` as one transaction, again after each conflict. An exception rolls it back.

        What `work` does to anything but objects is not undone. Transactions do not nest.
        """
        while True:
            _begin(host.Consistency[level.upper()])
            try:
                result = work()
            except BaseException:
                if host.abort():
                    raise
                continue
            if ask(host.commit):
                return result

    @overload
    def wait_for(self, look: Callable[[], T | None]) -> T: ...
    @overload
    def wait_for(self, look: Callable[[], T | None], timeout: Duration) -> T | None: ...
    def wait_for(
        self, look: Callable[[], T | None], timeout: Duration | None = None
    ) -> T | None:
        """Runs `look` as a transaction until it gives something other than `None`.

        In between, the worker sleeps until something that it read changes.
        """
        patience_ms = _wire.milliseconds(timeout)
        until_ms = None if patience_ms is None else now_ms() + patience_ms
        while True:
            left_ms = None if until_ms is None else max(0, until_ms - now_ms())
            _begin(host.Consistency.STRICT)
            try:
                found = look()
            except BaseException:
                if host.abort():
                    raise
                continue
            if found is None:
                if host.abort() if left_ms == 0 else not host.wait(left_ms):
                    return None
            elif ask(host.commit):
                return found

    def hint(
        self, name: Name, audience: Literal["auto", "mine", "validator", "everyone"]
    ) -> None:
        """Within a transaction: says which nodes are sent an object's changes."""
        ask(host.hint, _wire.name(name), host.Audience[audience.upper()])

    def sync(self) -> None:
        """Publishes this worker's `release` commits, and catches up with the others'."""
        ask(host.sync)

    def barrier(self, round: int) -> None:
        """Sleeps until each worker has reached a barrier of at least this number, or returned."""
        ask(host.barrier, number(round, U32))

    def progress(self, done: int, total: int = 0) -> None:
        """Says how far this worker is. A `total` of 0 is unknown."""
        host.progress(number(done, U64), number(total, U64))

    def with_locks(self, work: Callable[[_locks.Locks], T]) -> T:
        """Runs `work`, and gives up the locks that it took. After a deadlock it is run again."""
        if self._is_locking:
            raise Error(
                "`with_locks` does not nest: pass the `Locks` on instead",
                code="invalid",
            )
        self._is_locking = True
        try:
            return _locks.run(work)
        finally:
            self._is_locking = False


def _begin(level: host.Consistency) -> None:
    read_keys.clear()
    host.begin(level)
