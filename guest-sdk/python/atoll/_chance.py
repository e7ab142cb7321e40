"""Makes `random` differ in every attempt, though each starts from the same memory.

A generator that start-up made without a seed of the program's own is stale. It gets a new seed when
an attempt first draws from it. Start-up itself asks the host for none, since the host would then
run it again before each attempt.
"""

import random
from collections.abc import Callable
from typing import Any

from . import _startup

# All other methods draw through the first two.
_GUARDED = ("random", "getrandbits", "getstate")

_seed, _setstate = random.Random.seed, random.Random.setstate
_startup_seeds = random.Random()
_guarded: list[Any] = []
_shared: Any = random.random.__self__  # type: ignore[attr-defined]


def install() -> None:
    """Comes before the app's imports, which may take references to the module's functions."""
    random.Random.seed = _seed_later  # type: ignore[method-assign]
    random.Random.setstate = _restore  # type: ignore[method-assign]
    _shared.seed()
    for name in ("seed", "setstate", *_GUARDED):
        setattr(random, name, getattr(_shared, name))


def finish() -> None:
    """Ends start-up. The module's own generator is stale whatever seed it was given."""
    _shared._is_stale = True
    for generator in _guarded:
        if generator._is_stale:
            generator.gauss_next = None


def _seed_later(self: Any, a: Any = None, version: int = 2) -> None:
    self._is_stale = a is None and _startup.is_running
    _seed(self, _startup_seeds.getrandbits(128) if self._is_stale else a, version)
    if self._is_stale and "random" not in vars(self):
        _guarded.append(self)
        for name in _GUARDED:
            setattr(self, name, _guard(self, getattr(self, name)))


def _restore(self: Any, state: Any) -> None:
    self._is_stale = False
    _setstate(self, state)


def _guard(generator: Any, method: Callable[..., Any]) -> Callable[..., Any]:
    def guarded(*args: Any, **kwargs: Any) -> Any:
        if generator._is_stale and not _startup.is_running:
            generator.seed()
        return method(*args, **kwargs)

    return guarded
