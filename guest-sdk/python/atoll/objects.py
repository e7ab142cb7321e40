"""The space's objects as bytes. A `str` stands for its UTF-8, and an `int` names an object by id."""

from collections.abc import Iterable, Iterator

from wit_world.imports import objects as host
from wit_world.imports.objects import Metadata

from . import _wire
from ._wire import I64, U32, U64, Data, Duration, Name, ask, data, number

# Pages start small, since all that is fetched can conflict, and double up to a bound.
_FIRST_PAGE = 16
_LARGEST_PAGE = 1024


def get(name: Name) -> bytes | None:
    """Reads a whole object."""
    return ask(host.get, _wire.name(name))


def get_many(names: Iterable[Name]) -> list[bytes | None]:
    """Reads several objects, with at most one round trip to each node."""
    return ask(host.get_many, [_wire.name(name) for name in names])


def stat(name: Name) -> Metadata | None:
    """Reads an object's `size`, `version` and `expires_at_ms`."""
    return ask(host.stat, _wire.name(name))


def set(name: Name, value: Data, *, ttl: Duration | None = None) -> None:
    """Replaces an object, and its expiry."""
    ask(host.set, _wire.name(name), data(value), _wire.milliseconds(ttl))


def update(name: Name, value: Data) -> None:
    """Replaces an object's bytes, and keeps its expiry."""
    ask(host.update, _wire.name(name), data(value))


def delete(name: Name) -> None:
    """Removes an object, if it is there."""
    ask(host.delete, _wire.name(name))


def add(name: Name, delta: int) -> None:
    """Adds to a counter in decimal text. Adds do not conflict, so none gives the sum."""
    ask(host.add, _wire.name(name), number(delta, I64))


def allocate(value: Data, *, near: Name | None = None) -> int:
    """Makes an object with a new id, in the same region as `near`."""
    return ask(host.allocate, data(value), None if near is None else _wire.name(near))


def read(name: Name, offset: int, length: int) -> bytes | None:
    """Reads up to `length` bytes from `offset`; fewer at the object's end."""
    return ask(host.read, _wire.name(name), number(offset, U64), number(length, U32))


def write(name: Name, offset: int, value: Data) -> None:
    """Overwrites bytes from `offset`, growing the object with zeros as needed."""
    ask(host.write, _wire.name(name), number(offset, U64), data(value))


def scan(
    prefix: Data = b"",
    *,
    start: Data = b"",
    end: Data | None = None,
    reverse: bool = False,
    keys_only: bool = False,
) -> Iterator[tuple[bytes, bytes]]:
    """The keys with this prefix, from `start` up to but without `end`, and their values."""
    stem = data(prefix).rstrip(b"\xff")
    ends = [stem[:-1] + bytes([stem[-1] + 1])] if stem else []
    ends += [] if end is None else [data(end)]
    first, last = max(data(prefix), data(start)), min(ends, default=None)
    rest = host.KeyRange(first, last) if last is None or first < last else None
    options = host.ScanOptions.REVERSE if reverse else host.ScanOptions(0)
    if keys_only:
        options |= host.ScanOptions.KEYS_ONLY
    limit = _FIRST_PAGE
    while rest is not None:
        page = ask(host.scan, rest, limit, options)
        yield from ((entry.key, entry.value) for entry in page.entries)
        rest, limit = page.rest, min(2 * limit, _LARGEST_PAGE)
