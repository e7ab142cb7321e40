"""The component's entry point. It is imported at build time, and imports the user's `app.py`."""

import importlib
import random
import traceback

from atoll import Error, _exports
from componentize_py_types import Err
from wit_world import exports
from wit_world.exports.handler import EntryPoint, Failure, Payload

MAX_FRAMES = 24
MAX_MESSAGE = 1000

importlib.import_module("app")
EXPORTS = _exports.resolve()


class Handler(exports.Handler):
    # Every instance starts from one snapshot of the heap, with the generator's state in it.
    is_seeded = False

    def describe(self) -> list[EntryPoint]:
        return [EntryPoint(name, export.kind) for name, export in EXPORTS.items()]

    def call(self, name: str, argument: Payload) -> Payload:
        if not Handler.is_seeded:
            random.seed()
            Handler.is_seeded = True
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
        raise Err(Failure(printable(code), printable(message)))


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
