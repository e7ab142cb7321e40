"""Typed values under a prefix, each an object of its own that holds JSON."""

from collections.abc import Iterable, Iterator, MutableMapping
from typing import Any, Generic, TypeVar, cast, overload

from . import objects
from ._errors import Error, NotFound
from ._shapes import convert, from_json, to_json
from ._wire import U64, Duration, data, number

K = TypeVar("K", str, bytes, int)
V = TypeVar("V")


class Map(MutableMapping[K, V]):
    """An ordered map of the keys that start with `prefix`, which should end with a separator.

    Keys are `str`, `bytes`, or `int` from 0 to 2**64 - 1. A value that is read is a copy, so store
    it again after changing it.
    """

    @overload
    def __init__(self: "Map[str, V]", prefix: str, value: type[V]) -> None: ...
    @overload
    def __init__(self, prefix: str, value: type[V], *, key: type[K]) -> None: ...
    @overload
    def __init__(self: "Map[str, Any]", prefix: str) -> None: ...
    def __init__(self, prefix: str, value: Any = Any, *, key: Any = str) -> None:
        self._prefix, self._value, self._key = prefix.encode(), value, key

    def key(self, key: K) -> bytes:
        """The object's whole key. A number takes twenty digits, which sort as numbers do."""
        own: Any = key
        return self._prefix + (
            b"%020d" % number(own, U64) if self._key is int else data(own)
        )

    def __getitem__(self, key: K) -> V:
        name = self.key(key)
        stored = objects.get(name)
        if stored is None:
            raise NotFound(f"{_show(name)} does not exist")
        return self._decode(name, stored)

    def __setitem__(self, key: K, value: V) -> None:
        self.set(key, value)

    def __delitem__(self, key: K) -> None:
        if key not in self:
            raise NotFound(f"{_show(self.key(key))} does not exist")
        self.discard(key)

    def __contains__(self, key: object) -> bool:
        return objects.stat(self.key(cast(K, key))) is not None

    def __iter__(self) -> Iterator[K]:
        return (
            self._own(name) for name, _ in objects.scan(self._prefix, keys_only=True)
        )

    def __len__(self) -> int:
        return sum(1 for _ in objects.scan(self._prefix, keys_only=True))

    def __bool__(self) -> bool:
        return any(objects.scan(self._prefix, keys_only=True))

    def set(self, key: K, value: V, *, ttl: Duration | None = None) -> None:
        """Stores a value, which expires after `ttl` if that is given."""
        objects.set(self.key(key), to_json(value), ttl=ttl)

    def discard(self, key: K) -> None:
        """Removes a value, if there is one, without reading it."""
        objects.delete(self.key(key))

    def get_many(self, keys: Iterable[K]) -> list[V | None]:
        """The values of several keys, with at most one round trip to each node."""
        names = [self.key(key) for key in keys]
        found = zip(names, objects.get_many(names), strict=True)
        return [
            None if stored is None else self._decode(name, stored)
            for name, stored in found
        ]

    def items(  # type: ignore[override]
        self, *, start: K | None = None, end: K | None = None, reverse: bool = False
    ) -> Iterator[tuple[K, V]]:
        """The entries from `start` up to but without `end`, fetched a page at a time."""
        first = b"" if start is None else self.key(start)
        last = None if end is None else self.key(end)
        for name, stored in objects.scan(
            self._prefix, start=first, end=last, reverse=reverse
        ):
            yield self._own(name), self._decode(name, stored)

    def values(self) -> Iterator[V]:  # type: ignore[override]
        return (value for _, value in self.items())

    def _own(self, name: bytes) -> K:
        rest = name[len(self._prefix) :]
        try:
            return cast(K, rest.decode() if self._key is str else self._key(rest))
        except ValueError:
            message = f"{_show(name)} is no key of the map {_show(self._prefix)}"
            raise Error(message, code="invalid_value") from None

    def _decode(self, name: bytes, stored: bytes) -> V:
        try:
            return cast(V, convert(from_json(stored.decode()), self._value))
        except (ValueError, OverflowError, RecursionError) as cause:
            message = f"{_show(name)} holds another type: {cause}"
            raise Error(message, code="invalid_value") from None


class Counters(Generic[K]):
    """Signed 64-bit counters. Adds never conflict with each other, but they do with a read."""

    @overload
    def __init__(self: "Counters[str]", prefix: str) -> None: ...
    @overload
    def __init__(self, prefix: str, *, key: type[K]) -> None: ...
    def __init__(self, prefix: str, *, key: Any = str) -> None:
        self._map: Map[K, int] = Map(prefix, int, key=key)

    def add(self, key: K, delta: int = 1) -> None:
        objects.add(self._map.key(key), delta)

    def __getitem__(self, key: K) -> int:
        """The count, which is 0 if nothing was ever added."""
        return self._map.get(key, 0)

    def __iter__(self) -> Iterator[K]:
        return iter(self._map)

    def discard(self, key: K) -> None:
        self._map.discard(key)

    def items(self) -> Iterator[tuple[K, int]]:
        return self._map.items()


def _show(name: bytes) -> str:
    return to_json(name.decode(errors="replace"))
