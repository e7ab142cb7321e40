"""Arguments and results, in each format that they travel in."""

import contextlib
from typing import Any

import msgpack  # type: ignore
from componentize_py_types import Err
from wit_world.exports.handler import Format, Payload
from wit_world.imports import text as host

from ._json import from_json, to_json
from ._shapes import plain
from ._wire import BINARY


class Text(str):
    """An argument or a result that is plain text, rather than a JSON string."""


def decode(payload: Payload) -> Any:
    """The argument as plain data. An empty body stands for `None`."""
    if payload.format is not Format.MESSAGE_PACK:
        text = _characters(payload.body)
        return from_json(text) if text.strip() else None
    try:
        return (
            msgpack.unpackb(payload.body, strict_map_key=False)
            if payload.body
            else None
        )
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"it is not MessagePack: {str(error) or type(error).__name__}"
        ) from None


def decode_text(payload: Payload) -> Text:
    """The body under any label. One that is a JSON or MessagePack string is unquoted."""
    inner = None
    if payload.format in (Format.JSON, Format.MESSAGE_PACK):
        with contextlib.suppress(ValueError, RecursionError):
            inner = decode(payload)
    if isinstance(inner, str):
        inner = inner.encode()
    return Text(_characters(inner if isinstance(inner, bytes) else payload.body))


def _characters(body: bytes) -> str:
    try:
        return host.decode(body)
    except Err as fault:
        raise ValueError(fault.value) from None


def encode(result: object, request: Format) -> Payload:
    if isinstance(result, BINARY):
        return Payload(Format.BYTES, bytes(result))
    if isinstance(result, Text):
        return Payload(Format.TEXT, result.encode())
    if request is Format.MESSAGE_PACK:
        return Payload(request, msgpack.packb(result, default=plain))
    return Payload(Format.JSON, to_json(result).encode())
