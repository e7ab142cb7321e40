"""Uses the server at HOST:PORT through pymemcache, with its defaults."""

import sys

from pymemcache import serde
from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheServerError

client = Client(sys.argv[1])
assert client.version().count(b".") == 2

client.set("greeting", "hello")
client.append("greeting", "!")
assert client.get("greeting") == b"hello!"
assert client.get("nothing") is None
assert not client.add("greeting", "again", noreply=False)

_, version = client.gets("greeting")
assert client.touch("greeting", 100, noreply=False)
assert client.cas("greeting", "bye", version)
assert client.cas("greeting", "late", version) is False

client.set("count", "41")
assert client.incr("count", 1) == 42
assert client.decr("count", 50) == 0

many = {f"key-{index:0100}": str(index).encode() for index in range(300)}
assert client.set_many(many) == []
assert client.get_many([*many, "nothing"]) == many
client.delete_many(list(many))
assert client.get_many(list(many)) == {}

try:
    client.set("huge", b"x" * (2 << 20), noreply=False)
    raise AssertionError("a value over the limit was taken")
except MemcacheServerError as error:
    assert b"too large" in error.args[0]

# The flags tell this client how to read a value.
typed = Client(sys.argv[1], serde=serde.pickle_serde)
typed.set("record", {"sizes": [1, 2.5]})
assert typed.get("record") == {"sizes": [1, 2.5]}

assert client.stats()[b"get_hits"] >= len(many)
client.flush_all()
assert client.get("greeting") is None
print("ok")
