"""Checks what goes to the host. The bindings would trap on a wrong type, and not say where."""

import math
import operator
from collections.abc import Callable
from datetime import timedelta
from typing import ParamSpec, TypeVar

from componentize_py_types import Err
from wit_world.imports import types

from ._errors import Error

P = ParamSpec("P")
T = TypeVar("T")

Data = str | bytes | bytearray | memoryview
#: A key, or the id that `allocate` gave.
Name = Data | int
#: A number is seconds.
Duration = timedelta | float

BINARY = (bytes, bytearray, memoryview)

U32 = range(1 << 32)
U64 = range(1 << 64)
I64 = range(-(1 << 63), 1 << 63)


def ask(operation: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    try:
        return operation(*args, **kwargs)
    except Err as refusal:
        raise refused(refusal) from None


def refused(refusal: Err[types.Error]) -> Error:
    return Error(refusal.value.message, code=refusal.value.code)


def data(value: Data) -> bytes:
    if isinstance(value, str):
        return value.encode()
    if isinstance(value, BINARY):
        return bytes(value)
    raise TypeError(f"expected str or bytes, not {type(value).__name__}")


def text(value: str) -> str:
    return data(value).decode()


def number(value: int, within: range) -> int:
    value = operator.index(value)
    if value not in within:
        raise OverflowError(f"{value} is not from {within.start} to {within.stop - 1}")
    return value


def name(value: Name) -> types.Name:
    if isinstance(value, int):
        return types.Name_Id(number(value, U64))
    return types.Name_Key(data(value))


def milliseconds(time: Duration | None) -> int | None:
    if time is None:
        return None
    seconds = time.total_seconds() if isinstance(time, timedelta) else time
    if seconds < 0:
        raise ValueError(f"a duration cannot be negative, as {time} is")
    # Rounded first, or the error of a float would add a millisecond.
    return number(math.ceil(round(seconds * 1000, 6)), U64)
