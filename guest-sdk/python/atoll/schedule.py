"""Calls that the host makes later. They are enqueued and cancelled with the current transaction."""

from collections.abc import Callable
from datetime import datetime

from wit_world.imports import schedule as host

from ._host import now_ms
from ._json import to_json
from ._wire import U64, Duration, ask, milliseconds, number, text


def enqueue(
    function: str | Callable[..., object],
    argument: object = None,
    *,
    after: Duration = 0,
    at: datetime | None = None,
    every: Duration | None = None,
    id: str | None = None,
    module: str | None = None,
) -> str:
    """Has a function called `after` now or after `at`, and then `every` so often.

    It gives the schedule's id. An `id` that is in use replaces that schedule.
    """
    name = function if isinstance(function, str) else function.__name__
    start_ms = now_ms() if at is None else max(0, round(at.timestamp() * 1000))
    call = host.Call(
        module=None if module is None else text(module),
        function=text(name),
        argument=text(to_json(argument)),
        at_ms=number(start_ms + (milliseconds(after) or 0), U64),
        every_ms=milliseconds(every),
    )
    return ask(host.enqueue, None if id is None else text(id), call)


def cancel(id: str) -> bool:
    """False means that there was no such schedule."""
    return ask(host.cancel, text(id))
