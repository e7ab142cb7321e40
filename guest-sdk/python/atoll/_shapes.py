"""Turns plain data into the types that annotations name, and back."""

import contextlib
import dataclasses
import enum
import functools
import keyword
import reprlib
import types
import typing
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal


class Mismatch(ValueError):
    """The data is not of the type."""


def convert(value: Any, kind: Any, path: str = "") -> Any:
    """`value` as a `kind`. The path is where it is in the whole, for messages."""
    if kind is Any or kind is object or type(value) is kind:
        return value
    origin, arguments = typing.get_origin(kind) or kind, typing.get_args(kind)
    if origin is typing.Union or origin is types.UnionType:
        return _convert_union(value, kind, path)
    if origin is Literal:
        if any(type(value) is type(choice) and value == choice for choice in arguments):
            return value
    elif origin is typing.Annotated:
        return convert(value, arguments[0], path)
    elif hasattr(kind, "__supertype__"):
        return convert(value, kind.__supertype__, path)
    elif hasattr(kind, "__value__"):
        return convert(value, kind.__value__, path)
    elif _is_record(kind):
        return _convert_record(value, kind, path)
    elif isinstance(kind, enum.EnumMeta):
        try:
            return kind(value)
        except ValueError:
            pass
    elif kind is float and type(value) is int:
        return float(value)
    elif kind is None and value is None:
        return None
    elif origin in (dict, Mapping) and isinstance(value, dict):
        keys, items = arguments or (Any, Any)
        return {
            _convert_key(key, keys, path): convert(item, items, f"{path}[{key!r}]")
            for key, item in value.items()
        }
    elif origin in (list, Sequence, set, frozenset, tuple) and isinstance(value, list):
        is_fixed = origin is tuple and arguments and arguments[-1] is not ...
        kinds = arguments if is_fixed else (arguments or (Any,))[:1] * len(value)
        if len(kinds) == len(value):
            items = [
                convert(item, kinds[at], f"{path}[{at}]")
                for at, item in enumerate(value)
            ]
            return items if origin is Sequence else origin(items)
    raise _mismatch(value, kind, path)


#: For each field: its name in Python, its name in the data, its type, and whether it is required.
Fields = tuple[tuple[str, str, Any, bool], ...]


def fields(kinds: Mapping[str, Any], required: Collection[str]) -> Fields:
    return tuple(
        (name, _field(name), kind, name in required) for name, kind in kinds.items()
    )


def convert_fields(value: Any, wanted: Fields, path: str = "") -> dict[str, Any]:
    """The fields of an object that are wanted. Others are ignored, as in Rust."""
    if not isinstance(value, dict):
        raise _mismatch(value, "an object", path)
    found = {}
    for name, field, kind, is_required in wanted:
        where = f"{path}.{field}" if path else field
        if field in value:
            item = value[field]
            found[name] = item if type(item) is kind else convert(item, kind, where)
        elif is_required:
            if type(None) not in typing.get_args(kind):
                raise Mismatch(f"missing field `{where}`")
            found[name] = None
    return found


def _convert_union(value: Any, kind: Any, path: str) -> Any:
    choices = typing.get_args(kind)
    if type(value) in choices:
        return value
    causes = []
    for choice in choices:
        try:
            if choice is not type(None):
                return convert(value, choice, path)
        except Mismatch as cause:
            causes.append(cause)
    raise causes[0] if len(causes) == 1 else _mismatch(value, kind, path)


def _convert_record(value: Any, kind: Any, path: str) -> Any:
    return kind(**convert_fields(value, _fields_of(kind), path))


@functools.cache
def _fields_of(kind: Any) -> Fields:
    hints = typing.get_type_hints(kind)
    if typing.is_typeddict(kind):
        return fields(hints, kind.__required_keys__)
    taken = [field for field in dataclasses.fields(kind) if field.init]
    missing = dataclasses.MISSING
    required = {
        it.name
        for it in taken
        if it.default is missing and it.default_factory is missing
    }
    return fields({field.name: hints[field.name] for field in taken}, required)


def prepare(kind: Any, seen: set[int]) -> None:
    """Resolves the annotations of each record within a type, which is too slow for every call."""
    if id(kind) in seen:
        return
    seen.add(id(kind))
    parts = list(typing.get_args(kind))
    # An annotation that names nothing is reported if a value ever reaches it.
    with contextlib.suppress(NameError, TypeError):
        if _is_record(kind):
            parts += [part for _, _, part, _ in _fields_of(kind)]
        parts += [getattr(kind, it, None) for it in ("__supertype__", "__value__")]
    for part in parts:
        prepare(part, seen)


def _is_record(kind: Any) -> bool:
    return dataclasses.is_dataclass(kind) or typing.is_typeddict(kind)


def _convert_key(key: Any, kind: Any, path: str) -> Any:
    """JSON has only strings for keys."""
    is_number = (
        kind is int and isinstance(key, str) and key.removeprefix("-").isdecimal()
    )
    return int(key) if is_number else convert(key, kind, path)


def _field(name: str) -> str:
    """`from_` stands for the field `from`."""
    return name[:-1] if name.endswith("_") and keyword.iskeyword(name[:-1]) else name


def _mismatch(value: Any, kind: Any, path: str) -> Mismatch:
    wanted = kind.__name__ if isinstance(kind, type) else kind
    where = f" at `{path}`" if path else ""
    return Mismatch(f"expected {wanted}{where}, not {reprlib.repr(value)}")


def plain(value: Any) -> Any:
    """One step towards plain data, for what an encoder does not know."""
    if dataclasses.is_dataclass(value):
        return {
            _field(it.name): getattr(value, it.name) for it in dataclasses.fields(value)
        }
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, set | frozenset):
        return list(value)
    raise TypeError(f"cannot encode this {type(value).__name__}: {reprlib.repr(value)}")
