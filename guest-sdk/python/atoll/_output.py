"""Standard output and standard error, as lines of the log.

Python's own streams would open WASI handles, and the host cannot reset an instance that has one.
"""

import io
import os
import sys
from typing import Any

from wit_world.imports import host

from . import _startup

_MAX_LINE_BYTES = 1024

#: The streams that have been left with a part of a line.
unfinished: list["_Lines"] = []


class _Lines(io.RawIOBase):
    def __init__(self, descriptor: int, level: host.Level) -> None:
        self._descriptor, self._level, self._rest = descriptor, level, b""

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def write(self, data: Any, /) -> int:
        written = bytes(data)
        if not _startup.has_host:
            return os.write(self._descriptor, written)
        *lines, self._rest = (self._rest + written).split(b"\n")
        for line in lines:
            self._log(line)
        if len(self._rest) > _MAX_LINE_BYTES:
            self.end_line()
        elif self._rest and self not in unfinished:
            unfinished.append(self)
        return len(written)

    def end_line(self) -> None:
        self._log(self._rest)
        self._rest = b""

    def _log(self, line: bytes) -> None:
        if text := line.removesuffix(b"\r").decode(errors="replace"):
            host.log(self._level, text)


def install() -> None:
    """Comes before the app's imports, since `logging` and others keep the stream that they find."""
    for name, descriptor, level in [
        ("stdout", 1, host.Level.INFO),
        ("stderr", 2, host.Level.WARN),
    ]:
        lines = _Lines(descriptor, level)
        stream = io.TextIOWrapper(
            lines,  # type: ignore[type-var]
            encoding="utf-8",
            errors="backslashreplace",
            write_through=True,
        )
        lines.name = f"<{name}>"  # type: ignore[attr-defined]
        setattr(sys, name, stream)
        setattr(sys, f"__{name}__", stream)


def finish() -> None:
    while unfinished:
        unfinished.pop().end_line()
