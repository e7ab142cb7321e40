"""Shared and exclusive locks, which a worker holds across its transactions."""

from collections.abc import Callable
from typing import TypeVar

from wit_world.imports import jobs
from wit_world.imports import locks as host

from ._errors import Error
from ._wire import Data, Duration, ask, data, milliseconds

T = TypeVar("T")


class Locks:
    """The locks of one run of `Job.with_locks`. Take them between transactions."""

    def __init__(self) -> None:
        self._held: set[bytes] = set()
        # What the work has waited for and not released, and whether it wanted that alone.
        self._wishes: dict[bytes, bool] = {}
        self._deadlock: Error | None = None

    def shared(self, name: Data, timeout: Duration | None = None) -> bool:
        """Sleeps until this worker shares a lock. False means that the time ran out."""
        return self._wish(data(name), False, timeout)

    def exclusive(self, name: Data, timeout: Duration | None = None) -> bool:
        """Sleeps until this worker has a lock alone. False means that the time ran out."""
        return self._wish(data(name), True, timeout)

    def release(self, name: Data) -> None:
        """Gives up a lock early, if this worker has it."""
        ask(host.unlock, [data(name)])
        self._held.discard(data(name))
        self._wishes.pop(data(name), None)

    def _wish(self, name: bytes, is_alone: bool, timeout: Duration | None) -> bool:
        try:
            return self._take(name, is_alone, milliseconds(timeout))
        finally:
            if timeout is None and (name in self._held or self._deadlock):
                self._wishes[name] = is_alone or self._wishes.get(name, False)

    def _take(self, name: bytes, is_alone: bool, timeout_ms: int | None) -> bool:
        mode = host.Mode.EXCLUSIVE if is_alone else host.Mode.SHARED
        try:
            is_taken = ask(host.lock, name, mode, timeout_ms)
        except Error as error:
            if error.code == "deadlock":
                self._deadlock = error
            raise
        if is_taken:
            self._held.add(name)
        return is_taken

    def _release_all(self) -> None:
        # `unlock` would sync too, but if that were refused it would leave the locks held.
        if self._held:
            try:
                ask(jobs.sync)
            finally:
                ask(host.unlock, list(self._held))


def run(work: Callable[[Locks], T]) -> T:
    """A later run first takes what the last one wished for, in order, so as not to meet its fate."""
    plan: dict[bytes, bool] = {}
    while True:
        locks = Locks()
        try:
            for name, is_alone in sorted(plan.items()):
                locks._take(name, is_alone, None)
            plan = locks._wishes
            return work(locks)
        except Error as error:
            if error is not locks._deadlock:
                raise
        finally:
            locks._release_all()
