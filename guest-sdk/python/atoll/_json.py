"""JSON, by the standard library."""

import itertools
import json
import math
from typing import Any

from ._shapes import plain

_MAX_DEPTH = 128
_ALL_BUT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_STEPS = dict(zip(b"[{]}", (1, 1, -1, -1), strict=True))


def _refuse_constant(word: str) -> None:
    raise ValueError(f"{word} is not JSON")


_encoder = json.JSONEncoder(
    ensure_ascii=False, allow_nan=False, separators=(",", ":"), default=plain
)
_decoder = json.JSONDecoder(parse_constant=_refuse_constant)


def to_json(value: Any) -> str:
    # The encoder takes longer to set itself up than a call's other work on a small value.
    if type(value) is int:
        return str(value)
    if value is None:
        return "null"
    try:
        return _encoder.encode(value)
    except (TypeError, ValueError) as error:
        if path := _unwritable(value, "", _MAX_DEPTH):
            error.args = (f"{error}, at `{path.removeprefix('.')}`",)
        raise


def _unwritable(value: Any, path: str, depth_left: int) -> str | None:
    """The path to the first part that JSON cannot hold."""
    if value is None or isinstance(value, str | int | float):
        return path if isinstance(value, float) and not math.isfinite(value) else None
    if depth_left == 0:
        return ""
    if isinstance(value, dict):
        parts = [(f"{path}.{key}", part) for key, part in value.items()]
    elif isinstance(value, list | tuple):
        parts = [(f"{path}[{at}]", part) for at, part in enumerate(value)]
    else:
        try:
            parts = [(path, plain(value))]
        except TypeError:
            return path
    found = (_unwritable(part, where, depth_left - 1) for where, part in parts)
    return next((where for where in found if where is not None), None)


def _depth(text: str) -> int:
    """How deep it nests, at least as far as it is JSON. No step runs Python code for each byte."""
    unescaped = text.encode(errors="ignore").replace(b"\\\\", b"").replace(b'\\"', b"")
    between_strings = unescaped.translate(None, _ALL_BUT_STRUCTURE).split(b'"')[::2]
    steps = map(_STEPS.__getitem__, b"".join(between_strings))
    return max(itertools.accumulate(steps), default=0)


def from_json(text: str) -> Any:
    # The decoder recurses in C, where it would overflow the stack before it noticed.
    may_be_deep = (
        len(text) > _MAX_DEPTH and text.count("[") + text.count("{") > _MAX_DEPTH
    )
    if may_be_deep and _depth(text) > _MAX_DEPTH:
        raise ValueError(f"it nests over {_MAX_DEPTH} deep")
    # As `decode` does, but without its two regular expressions.
    value, end = _decoder.raw_decode(trimmed := text.strip(" \t\r\n"))
    return value if end == len(trimmed) else _decoder.decode(text)
