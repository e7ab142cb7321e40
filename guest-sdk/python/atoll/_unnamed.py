"""Keeps, through an update, the fields of a stored value that its type does not name.

It is a three-way merge of plain data: `stored`; `before`, which is what the type made of that; and
`after` the change. A field that only `stored` has is unnamed, and is copied into `after`.

An item of a list is followed to wherever an equal one is, and one that has changed is known by its
position. If positions have shifted too, its unnamed fields have no certain place, and the update
is refused.
"""

from collections import defaultdict, deque
from typing import Any

from ._json import to_json


def keep(stored: Any, before: Any, after: Any) -> Any:
    if stored == before or not (type(stored) is type(before) is type(after)):
        return after
    if isinstance(after, dict):
        named = {
            name: keep(stored.get(name), before.get(name), new)
            for name, new in after.items()
        }
        return {name: it for name, it in stored.items() if name not in before} | named
    if isinstance(after, list):
        origins, doubtful = _follow(stored, before, after)
        for at in doubtful:
            old = before[min(at, len(before) - 1)]
            if keep(stored[at], old, old) != old:
                raise ValueError(
                    "the items of a list have both moved and changed, so it is unclear which has "
                    "the fields that the type does not name; name them, or move and change the "
                    "items in two updates"
                )
        return [
            new if at is None else keep(stored[at], before[at], new)
            for at, new in zip(origins, after, strict=True)
        ]
    return after


def _follow(
    stored: list[Any], before: list[Any], after: list[Any]
) -> tuple[list[int | None], list[int]]:
    """Where each item of `after` came from, and the items that may have been removed or changed."""
    # A set has an order of its own.
    if len(stored) != len(before) or not all(map(_agree, stored, before)):
        return [None] * len(after), list(range(len(stored)))
    stayed = {at for at, pair in enumerate(zip(before, after)) if pair[0] == pair[1]}
    free: defaultdict[str, deque[int]] = defaultdict(deque)
    for at, old in enumerate(before):
        if at not in stayed:
            free[to_json(old)].append(at)
    origins: list[int | None] = []
    for at, new in enumerate(after):
        places = deque([at]) if at in stayed else free[to_json(new)]
        origins.append(places.popleft() if places else None)
    left = [at for places in free.values() for at in places]
    has_moved = any(origin not in (at, None) for at, origin in enumerate(origins))
    if has_moved or len(after) < len(before):
        return origins, left if None in origins else []
    for at in left:
        origins[at] = at
    return origins, []


def _agree(one: Any, other: Any) -> bool:
    """Whether two objects have the same text or integer in each field that is one in both."""
    if not (isinstance(one, dict) and isinstance(other, dict)):
        return True
    pairs = ((one[name], other[name]) for name in one.keys() & other.keys())
    return all(a == b for a, b in pairs if {type(a), type(b)} <= {str, int})
