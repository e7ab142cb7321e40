"""Runs the SDK's usual path at build time, against a stand-in for the host.

CPython specialises an instruction once it has run it a few times. What the snapshot does not hold
of that would be done again in every call.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import componentize_py_runtime
import msgpack  # type: ignore
from componentize_py_types import Ok
from wit_world.exports.handler import Format, Payload
from wit_world.imports import types

from ._collections import Map, read_keys
from ._exports import Export

# An instruction that has given up on one guess tries another after some dozens of runs.
_ROUNDS = 100
# No function of the app can have this name.
_NAME = "<rehearsal>"


@dataclasses.dataclass
class _Note:
    text: str


def _answer(stored: dict[bytes, bytes], _: int, args: list[Any]) -> Ok[Any]:
    """Knows `text.decode`, `objects.get` and the writes of `packed` by their arguments."""
    if isinstance(args[0], types.Name_Key):
        return Ok(stored.get(args[0].value))
    if len(args) == 1:
        return Ok(args[0].decode())
    stored[args[0]] = args[1]
    return Ok(None)


def run(exports: dict[str, Export], call: Callable[[str, Payload], Payload]) -> None:
    counts, notes = Map("count/", int), Map("note/", _Note)

    def work(key: str, amount: int, note: _Note | None) -> _Note | None:
        counts[key] = counts.get(key, 0) + amount
        counts[key] -= amount
        if note:
            notes[key] = note
            return notes[key]
        return None

    plain = Payload(Format.JSON, b'{"key":"k","amount":1000}')
    noted = {"key": "k", "amount": 1, "note": {"text": "é"}}
    others = [
        Payload(Format.MESSAGE_PACK, msgpack.packb(noted)),
        Payload(Format.JSON, b'{"key":"k","amount":1,"note":{"text":"e"}}'),
    ]
    runtime: Any = componentize_py_runtime
    # A partial is called as a built-in function is, so those calls stay specialised.
    real, runtime.call_import = runtime.call_import, functools.partial(_answer, {})
    exports[_NAME] = Export("function", work)
    try:
        for argument in others * 4 + [plain] * _ROUNDS:
            call(_NAME, argument)
    finally:
        runtime.call_import = real
        del exports[_NAME]
        read_keys.clear()
