"""The decorators that mark a function, a job or a hook, and the fitting of an argument to parameters."""

import inspect
import typing
from collections.abc import Callable
from typing import Any, TypeVar

from wit_world.exports.handler import Payload

from . import _payload, _startup
from ._errors import Error
from ._jobs import Job
from ._shapes import convert, convert_fields, fields

F = TypeVar("F", bound=Callable[..., Any])
H = TypeVar("H", bound=Callable[[], object])

_marked: dict[str, tuple[str, Callable[..., Any]]] = {}


def function(code: F) -> F:
    """Offers a function, each call of which is one transaction. An exception rolls it back.

    Its parameters are the fields of the argument, checked against their annotations. A single one
    before `/` takes the whole argument, and one of the type `Text` or `bytes` takes the body.
    """
    return _mark("function", code)


def job(code: F) -> F:
    """Offers a job. Its first parameter is the `Job`, and the others are as a function's."""
    return _mark("job", code)


def startup(code: H) -> H:
    """Runs a function once in each instance, before any other. It may log, but not use objects.

    What it puts in globals is there in every attempt. An exception refuses the module.
    """
    if inspect.iscoroutinefunction(code):
        raise TypeError(f"{code.__name__} is async, and a guest has no event loop")
    _startup.hooks.append(code)
    return code


def _mark(kind: str, code: F) -> F:
    if code.__name__ in _marked:
        raise TypeError(f"two functions or jobs are named {code.__name__}")
    if inspect.iscoroutinefunction(code):
        raise TypeError(f"{code.__name__} is async, and a guest has no event loop")
    _marked[code.__name__] = kind, code
    return code


class Export:
    def __init__(self, kind: str, code: Callable[..., Any]) -> None:
        self.kind, self._code = kind, code
        parameters = list(inspect.signature(code).parameters.values())
        if kind == "job":
            if not parameters:
                raise TypeError(
                    f"the job {code.__name__} needs a first parameter, for the Job"
                )
            del parameters[0]
        hints = typing.get_type_hints(code)
        self._kinds = {it.name: hints.get(it.name, Any) for it in parameters}
        required = {it.name for it in parameters if it.default is it.empty}
        self._fields = fields(self._kinds, required)
        _startup.types.extend(self._kinds.values())
        self._is_whole = len(parameters) == 1 and (
            parameters[0].kind is inspect.Parameter.POSITIONAL_ONLY
            or self._kinds[parameters[0].name] in (bytes, _payload.Text)
        )
        are_named = all(
            it.kind in (it.POSITIONAL_OR_KEYWORD, it.KEYWORD_ONLY) for it in parameters
        )
        if not (self._is_whole or are_named):
            raise TypeError(
                f"{code.__name__} must take named parameters, or just one before `/`"
            )

    def run(self, argument: Payload) -> Payload:
        args: list[Any] = [Job()] if self.kind == "job" else []
        named = {}
        try:
            if self._is_whole:
                args.append(_whole(argument, *self._kinds.values()))
            elif self._kinds:
                value = _payload.decode(argument)
                named = convert_fields({} if value is None else value, self._fields)
        except (ValueError, OverflowError, RecursionError) as cause:
            raise Error(
                f"the argument does not fit: {cause}", code="invalid_argument"
            ) from None
        return _payload.encode(self._code(*args, **named), argument.format)


def _whole(argument: Payload, kind: Any) -> Any:
    if kind is bytes:
        return argument.body
    if kind is _payload.Text:
        return _payload.decode_text(argument)
    value = _payload.decode(argument)
    try:
        return convert(value, kind)
    except ValueError:
        if value is not None:
            raise
        return convert({}, kind)


def resolve() -> dict[str, Export]:
    """Called once the app is imported, when its annotations can name anything in it."""
    if not _marked:
        raise TypeError("app.py offers nothing: mark a function with @atoll.function")
    return {name: Export(*marked) for name, marked in _marked.items()}
