"""The component's entry point. It is imported at build time, and imports the user's `app.py`.

Each attempt starts from the memory that `describe` leaves. So all set-up is done by then, and as
much of it as possible at build time.
"""

import gc
import importlib
import os
import time
import traceback

from atoll import Error, _chance, _exports, _output, _rehearsal, _shapes, _startup
from componentize_py_types import Err
from wit_world import exports
from wit_world.exports.handler import EntryPoint, Failure, Payload
from wit_world.imports import host

MAX_FRAMES = 24
MAX_MESSAGE = 1000
#: Heap that is there already when a call starts, so that most calls need not grow the memory.
SPARE_BYTES = 512 << 10

_chance.install()
_output.install()
importlib.import_module("app")
EXPORTS = _exports.resolve()


class Handler(exports.Handler):
    def describe(self) -> list[EntryPoint]:
        _startup.has_host = True
        for hook in _startup.hooks:
            try:
                hook()
            except BaseException as error:  # noqa: BLE001
                _output.finish()
                cause = f"the start-up hook `{hook.__name__}` failed: {explain(error)}"
                host.panicking(printable(cause))
                os.abort()
        _output.finish()
        _chance.finish()
        settle()
        # The first use of WASI sets its adapter up.
        time.monotonic()
        bytes(SPARE_BYTES)
        _startup.is_running = False
        return [EntryPoint(name, export.kind) for name, export in EXPORTS.items()]

    def call(self, name: str, argument: Payload) -> Payload:
        try:
            if name not in EXPORTS:
                known = ", ".join(EXPORTS)
                message = f"the module has no function {name!r}; it has {known}"
                raise Error(message, code="not_found")
            return EXPORTS[name].run(argument)
        except Error as error:
            code, message = error.code, str(error)
        except BaseException as error:  # noqa: BLE001
            code, message = "guest_trap", explain(error)
        finally:
            if _output.unfinished:
                _output.finish()
        raise Err(Failure(printable(code), printable(message)))


def settle() -> None:
    """Finishes what is made on first use, and keeps the collector off all that exists."""
    seen: set[int] = set()
    for kind in _startup.types:
        _shapes.prepare(kind, seen)
    _startup.types.clear()
    gc.collect()
    gc.freeze()


def printable(text: object) -> str:
    return str(text).encode(errors="backslashreplace").decode()


def explain(error: BaseException) -> str:
    """The innermost frame comes first, since the node cuts a long message at its end."""
    lines = [f"the guest raised {headline(error)}"]
    frames = list(traceback.walk_tb(error.__traceback__))
    for frame, line in frames[::-1][:MAX_FRAMES]:
        # The build mounts each source folder under a number.
        file = frame.f_code.co_filename.lstrip("/").split("/", 1)[-1]
        if file not in ("atoll_main.py", "atoll/_exports.py"):
            lines.append(f"  at {frame.f_code.co_qualname} ({file}:{line})")
    if error.__cause__ is not None:
        lines.append(f"caused by {headline(error.__cause__)}")
    if isinstance(error, ImportError):
        lines.append("a guest has no files to import from; import at the top of app.py")
    return "\n".join(lines)


def headline(error: BaseException) -> str:
    return f"{type(error).__name__}: {str(error)[:MAX_MESSAGE]}"


_rehearsal.run(EXPORTS, Handler().call)
settle()
