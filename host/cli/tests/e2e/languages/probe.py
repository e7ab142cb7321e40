"""What checks.rs calls. probe.js and probe.c answer alike."""

import logging
import os
import random
import sys
import time
from dataclasses import dataclass
from random import random as draw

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

    job.allow_local_commits()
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


# What pristine.rs calls.

CALLS: list[None] = []
STARTED = {}
OWN = random.Random()
random.seed(draw() + OWN.random())
logging.basicConfig(format="%(message)s")


@atoll.startup
def prepare():
    STARTED["squares"] = [number * number for number in range(1000)]
    STARTED["ms"] = atoll.now_ms()
    STARTED["draws"] = [random.gauss(), OWN.random(), random.Random().random()]
    print("the hook ran")


@atoll.function
def counter():
    CALLS.append(None)
    return len(CALLS)


@atoll.function
def count_and_fail():
    raise atoll.Error(str(counter()), code="counted")


@atoll.function
def count_and_grow():
    STARTED["ballast"] = b"1" * (8 << 20)
    return counter()


@atoll.function
def count_and_collide():
    calls = counter()
    objects.set("collided", "yes")
    if objects.get("gate") is None:
        atoll.log("waiting at the gate")
        while True:
            sum(range(10_000))
            objects.get("gate")
    return calls


@atoll.function
def wear():
    print("a line of wear")
    logging.getLogger("probe").warning("a warning of wear")
    sys.stdout.write("half a line of wear")
    return {
        "square": STARTED["squares"][999],
        "started_ms": STARTED["ms"],
        "draws": [random.gauss(), draw(), OWN.randrange(2**60), os.urandom(8).hex()],
    }


@atoll.function
def seeded():
    random.seed(7)
    return draw()


@dataclass
class Cart:
    lines: list[Line]


CARTS = atoll.Map("cart/", Cart)


@atoll.function
def one_more():
    cart = CARTS["ada"]
    cart.lines[0].count += 1
    CARTS["ada"] = cart


@atoll.function
def empty_cart(key: str):
    if key in CARTS:
        CARTS[key] = Cart([])


@atoll.function
def rearrange(edits: bool):
    cart = CARTS["ada"]
    cart.lines.reverse()
    cart.lines[0].count += edits
    CARTS["ada"] = cart


@atoll.function
def misfit(what: str):
    if what == "result":
        return {"lines": [float("nan")]}
    if what == "schedule":
        atoll.schedule.enqueue("echo", {"lines": [float("nan")]})
    counts = {"type": "many", "nan": float("nan"), "opaque": object()}
    CARTS["misfit"] = Cart([Line("tea", counts[what])])


# What `scripts/bench survey` times.

BLOB = "blobs/média"


@atoll.function
def get_document(prefix: str, key: str):
    return atoll.Map(prefix)[key]


@atoll.function
def set_document(prefix: str, key: str, value):
    atoll.Map(prefix).set(key, value)


@atoll.function
def swap_documents(prefix: str, entries):
    documents, old = atoll.Map(prefix), []
    for key, value in entries:
        old.append(documents[key])
        documents.set(key, value)
    return old


@atoll.function
def scan_documents(prefix: str):
    return list(atoll.Map(prefix).items())


@atoll.function
def list_documents(prefix: str):
    # Given the map itself, `list` would first scan it for its length.
    return list(iter(atoll.Map(prefix)))


@atoll.function
def enqueue_document(prefix: str, key: str, value):
    return atoll.schedule.enqueue("echo", value, id=prefix + key, after=3600)


@atoll.function
def get_blob():
    return objects.get(BLOB)


@atoll.function
def set_blob(body: bytes):
    objects.set(BLOB, body)
