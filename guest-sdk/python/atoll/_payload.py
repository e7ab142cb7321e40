"""Arguments and results, in each format that they travel in."""

import codecs
import contextlib
from typing import Any

import msgpack  # type: ignore
from wit_world.exports.handler import Format, Payload

from ._shapes import from_json, plain, to_json

# Looked up now, while there are files to load it from.
_UTF_16 = codecs.lookup("utf-16")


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
        return Text(inner.removeprefix("\ufeff"))
    return Text(_characters(inner if isinstance(inner, bytes) else payload.body))


def _characters(body: bytes) -> str:
    is_utf_16 = body.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return (
            _UTF_16.decode(body)[0]
            if is_utf_16
            else body.decode().removeprefix("\ufeff")
        )
    except UnicodeDecodeError as error:
        line = 1 + body.count(b"\n", 0, error.start)
        fault = f"is not UTF-8 at byte {error.start}, on line {line}"
        fault = "starts as UTF-16 but is damaged" if is_utf_16 else fault
        raise ValueError(f"the text {fault}; save it as UTF-8") from None


def encode(result: object, request: Format) -> Payload:
    if isinstance(result, bytes | bytearray | memoryview):
        return Payload(Format.BYTES, bytes(result))
    if isinstance(result, Text):
        return Payload(Format.TEXT, result.encode())
    if request is Format.MESSAGE_PACK:
        return Payload(request, msgpack.packb(result, default=plain))
    return Payload(Format.JSON, to_json(result).encode())
