"""Typed values under a prefix, each an object of its own that holds JSON."""

from collections.abc import Iterable, Iterator, MutableMapping
from typing import Any, Generic, TypeVar, cast, overload

from componentize_py_types import Err
from wit_world.imports import objects as host
from wit_world.imports import packed
from wit_world.imports.types import Name_Key

from . import _startup, _unnamed, objects
from ._errors import Error, NotFound
from ._json import from_json, to_json
from ._shapes import convert
from ._wire import U64, Duration, data, number, refused

K = TypeVar("K", str, bytes, int)
V = TypeVar("V")

#: The keys that the current transaction has read, or found, through a map.
read_keys: set[bytes] = set()

_MISFITS = (ValueError, OverflowError, RecursionError)


class Map(MutableMapping[K, V]):
    """An ordered map of the keys that start with `prefix`, which should end with a separator.

    Keys are `str`, `bytes`, or `int` from 0 to 2**64 - 1. A value that is read is a copy, so store
    it again after changing it.

    Assigning to a key that the transaction has read, as `m[key] -= 1` does, is an update: the value
    keeps its expiry, and the stored fields that its type does not name. `set` replaces both.
    """

    @overload
    def __init__(self: "Map[str, V]", prefix: str, value: type[V]) -> None: ...
    @overload
    def __init__(self, prefix: str, value: type[V], *, key: type[K]) -> None: ...
    @overload
    def __init__(self: "Map[str, Any]", prefix: str) -> None: ...
    def __init__(self, prefix: str, value: Any = Any, *, key: Any = str) -> None:
        self._prefix, self._value, self._key = prefix.encode(), value, key
        if _startup.is_running:
            _startup.types.append(value)

    def key(self, key: K) -> bytes:
        """The object's whole key. A number takes twenty digits, which sort as numbers do."""
        own: Any = key
        if type(own) is self._key is str:
            return self._prefix + own.encode()
        return self._prefix + (
            b"%020d" % number(own, U64) if self._key is int else data(own)
        )

    def __getitem__(self, key: K) -> V:
        name = self.key(key)
        try:
            stored = host.get(Name_Key(name))
        except Err as refusal:
            raise refused(refusal) from None
        if stored is None:
            raise NotFound(f"{_show(name)} does not exist")
        return self._decode(name, stored)

    def __setitem__(self, key: K, value: V) -> None:
        name = self.key(key)
        text = self._encode(name, value)
        try:
            if name not in read_keys:
                packed.set(name, text.encode())
            elif "{" in text and self._value is not Any:
                packed.update(name, self._with_unnamed(name, text).encode())
            else:
                packed.update(name, text.encode())
        except Err as refusal:
            raise refused(refusal) from None

    def __delitem__(self, key: K) -> None:
        if key not in self:
            raise NotFound(f"{_show(self.key(key))} does not exist")
        self.discard(key)

    def __contains__(self, key: object) -> bool:
        name = self.key(cast(K, key))
        read_keys.add(name)
        return objects.stat(name) is not None

    def __iter__(self) -> Iterator[K]:
        for name, _ in objects.scan(self._prefix, keys_only=True):
            read_keys.add(name)
            yield self._own(name)

    def __len__(self) -> int:
        return sum(1 for _ in objects.scan(self._prefix, keys_only=True))

    def __bool__(self) -> bool:
        return any(objects.scan(self._prefix, keys_only=True))

    def set(self, key: K, value: V, *, ttl: Duration | None = None) -> None:
        """Replaces a value and its expiry. It expires after `ttl` if that is given."""
        name = self.key(key)
        objects.set(name, self._encode(name, value), ttl=ttl)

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
        read_keys.add(name)
        try:
            value: V = convert(from_json(stored.decode()), self._value)
        except _MISFITS as cause:
            message = f"{_show(name)} holds another type: {cause}"
            raise Error(message, code="invalid_value") from None
        return value

    def _encode(self, name: bytes, value: V) -> str:
        """Refuses what could not be read back."""
        kind = self._value
        try:
            text = to_json(value)
            if not (kind is Any or (type(value) is kind and kind in (int, str))):
                convert(from_json(text), kind)
        except (TypeError, *_MISFITS) as cause:
            message = f"the value does not fit {_show(name)}: {cause}"
            raise Error(message, code="invalid_value") from None
        return text

    def _with_unnamed(self, name: bytes, text: str) -> str:
        found = objects.get(name)
        try:
            stored = from_json((found or b"").decode())
            before = from_json(to_json(convert(stored, self._value)))
        except _MISFITS:
            # It is gone, or of another type, and so has no fields to keep.
            return text
        try:
            return to_json(_unnamed.keep(stored, before, from_json(text)))
        except ValueError as cause:
            message = f"cannot update {_show(name)}: {cause}"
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
