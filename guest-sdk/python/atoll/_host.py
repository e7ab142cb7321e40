"""The log, the clock, and who is calling."""

from dataclasses import dataclass
from typing import Literal

from wit_world.imports import host, identity


@dataclass(frozen=True)
class Caller:
    #: `admin`, `owner`, `write`, `read` or `call`.
    role: str
    #: The id of a tenant's token.
    token: str | None
    #: The id of the schedule that makes this call, for whoever enqueued it.
    schedule: str | None


def caller() -> Caller:
    """Who made this call, or started this job."""
    who = identity.who()
    return Caller(who.role, who.token, who.schedule)


def log(
    message: object, level: Literal["debug", "info", "warn", "error"] = "info"
) -> None:
    """Writes a line to the space's log, even if this attempt is then retried."""
    if level.upper() not in host.Level.__members__:
        raise ValueError(f"a level is debug, info, warn or error, not {level!r}")
    host.log(
        host.Level[level.upper()],
        str(message).encode(errors="backslashreplace").decode(),
    )


def now_ms() -> int:
    """The transaction's time, in milliseconds since 1970. It stands still during an attempt."""
    return host.now_ms()
