"""Write Atoll guests in Python.

    STOCK = atoll.Map("stock/", int)

    @atoll.function
    def buy(item: str, count: int) -> int:
        if STOCK[item] < count:
            raise atoll.Error(f"too little {item} is left", code="sold_out")
        STOCK[item] -= count
        return STOCK[item]

Maps, counters and `objects` work on the current transaction: the function's own, or the one that a
job's worker has opened. Each attempt starts from the memory that start-up left, so no global
outlasts a call.
"""

from . import objects, schedule
from ._collections import Counters, Map
from ._errors import Error, NotFound
from ._exports import function, job, startup
from ._host import Caller, caller, log, now_ms
from ._jobs import Job
from ._locks import Locks
from ._payload import Text

__all__ = [
    "Caller",
    "Counters",
    "Error",
    "Job",
    "Locks",
    "Map",
    "NotFound",
    "Text",
    "caller",
    "function",
    "job",
    "log",
    "now_ms",
    "objects",
    "schedule",
    "startup",
]
