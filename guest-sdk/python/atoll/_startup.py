"""What the SDK's parts know of start-up: the top level at build time, and then the hooks."""

from collections.abc import Callable
from typing import Any

#: False in the snapshot that each attempt starts from.
is_running = True
#: False at build time.
has_host = False

hooks: list[Callable[[], object]] = []
#: The types of parameters and of maps' values, to be prepared before the snapshot.
types: list[Any] = []
