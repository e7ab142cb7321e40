"""What checks.rs calls. probe.js and probe.c answer alike."""

import os
import random
import time
from dataclasses import dataclass

import atoll
from atoll import objects

# Enough to make the component 35 MB.
BALLAST = os.urandom(17_000_000)
ITEMS = atoll.Map("item/", int)
VISITS = atoll.Counters("visits/")


@dataclass
class Line:
    item: str
    count: int = 1


@atoll.function
def price(lines: list[Line], note: str | None, rate: float = 1.5):
    return {
        "lines": lines,
        "note": note,
        "total": rate * sum(line.count for line in lines),
    }


@atoll.function
def nap():
    objects.set("napped", "yes")
    time.sleep(10)


@atoll.function
def echo(value, /):
    return value


@atoll.function
def quote(text: atoll.Text):
    return atoll.Text(f"<{text}>")


@atoll.function
def raw(body: bytes):
    return body


def innermost():
    raise ValueError("boom")


@atoll.function
def explode():
    objects.set("spoiled", "yes")
    innermost()


@atoll.function
def refuse():
    objects.set("spoiled", "yes")
    raise atoll.Error("no tea is left", code="sold_out")


@atoll.function
def item(key: str):
    return ITEMS[key]


@atoll.function
def chance():
    return random.random()


@atoll.function
def tour():
    atoll.log("logged on tour", "warn")
    print("printed on tour")
    for number in range(100):
        ITEMS[f"{number:03}"] = number
    del ITEMS["099"]
    VISITS.add("home", 2)
    VISITS.add("home", 3)
    objects.set("brief", "hello", ttl=60)
    made = objects.allocate("hello", near="brief")
    objects.write(made, 0, "j")
    try:
        objects.set("", "no key")
    except atoll.Error as error:
        refusal = error.code
    return {
        "sum": sum(ITEMS.values()),
        "last": next(objects.scan("item/", reverse=True))[0].decode(),
        "visits": VISITS["home"],
        "ttl_ms": objects.stat("brief").expires_at_ms - atoll.now_ms(),
        "read": objects.read(made, 0, 4).decode(),
        "many": [
            it and it.decode() for it in objects.get_many(["item/007", "item/099"])
        ],
        "refusal": refusal,
        "role": atoll.caller().role,
    }


@atoll.function
def later():
    atoll.schedule.enqueue("increment", {"key": "later"}, after=0.05)
    never = atoll.schedule.enqueue("increment", {"key": "later"}, id="never", every=1)
    return [never, atoll.schedule.cancel(never), atoll.schedule.cancel(never)]


@atoll.job
def tally(job: atoll.Job, rounds: int):
    counts = atoll.Map(job.key(""), int)

    def bump(key):
        counts[key] = counts.get(key, 0) + 1

    def cross(locks):
        locks.exclusive(f"lock {job.index}")
        job.barrier(2)
        locks.exclusive(f"lock {1 - job.index}")
        job.transact(lambda: bump("locked"), "release")

    job.barrier(1)
    for done in range(rounds):
        job.transact(lambda: bump("strict"))
        job.progress(done + 1, rounds)
    job.with_locks(cross)
    job.sync()
    locked = job.wait_for(lambda: 2 if counts.get("locked") == 2 else None)
    absent = job.wait_for(lambda: counts.get("absent"), 0.01)
    return {
        "strict": job.transact(lambda: counts["strict"]),
        "locked": locked,
        "absent": absent,
    }
