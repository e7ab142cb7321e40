"""Takes every route of a node, and checks all that passes against the file that the node serves.

Arguments: the node's URL, the admin token, another node's id, and the folder of built guests.
"""

import json
import sys
from http.client import HTTPConnection, HTTPResponse
from pathlib import Path
from typing import Any

from check import differences

URL, TOKEN, OTHER_NODE, GUESTS = sys.argv[1:]
S = "/v1/spaces/tour/main"
OPEN = ("/", "/console/main.js", "/healthz", "/readyz", "/openapi.json")
exchanges: list[Any] = []


def begin(
    method: str, path: str, body: Any, status: int, **headers: str
) -> HTTPResponse:
    sent = "" if body is None or isinstance(body, bytes) else json.dumps(body)
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    if path not in OPEN:
        headers.setdefault("authorization", f"Bearer {TOKEN}")
    connection = HTTPConnection(URL.removeprefix("http://"), timeout=60)
    connection.request(method, path, sent or body, headers)
    reply = connection.getresponse()
    assert reply.status == status, (method, path, reply.status, reply.read())
    exchange = {
        "method": method,
        "path": path,
        "sent": sent,
        "status": status,
        "body": "",
    }
    exchange["has_token"] = "authorization" in headers
    exchange["headers"] = {name.lower(): value for name, value in reply.getheaders()}
    exchanges.append(exchange)
    return reply


def ask(
    method: str, path: str, body: Any = None, status: int = 200, **headers: str
) -> Any:
    reply = begin(method, path, body, status, **headers)
    content = reply.read()
    exchanges[-1]["body"] = content.decode(errors="replace")
    is_json = content and reply.getheader("content-type") == "application/json"
    return json.loads(content) if is_json else content


def get(path: str, status: int = 200, **headers: str) -> Any:
    ask("HEAD", path, None, status, **headers)
    return ask("GET", path, None, status, **headers)


def deploy(name: str, guest: str) -> None:
    ask("PUT", f"{S}/modules/{name}", Path(GUESTS, f"{guest}.wasm").read_bytes())


def tenants() -> None:
    ask("PUT", "/v1/tenants/tour", {"max_spaces": 5}, 201)
    ask("PUT", "/v1/tenants/tour")
    token = ask("POST", "/v1/tenants/tour/tokens", {"role": "read"}, 201)
    reader = f"Bearer {token['token']}"
    get("/v1/me", authorization=reader)
    get("/v1/cluster", 403, authorization=reader)
    get("/v1/tenants/tour/tokens")
    ask("DELETE", f"/v1/tenants/tour/tokens/{token['id']}", status=204)
    get("/v1/tenants", 401, authorization="Bearer wrong")
    ask("PUT", S, {"kind": "durable", "regions": 2}, 201)
    for path in ("/v1/tenants", "/v1/tenants/tour", "/v1/spaces/tour", S):
        get(path)


def objects() -> None:
    watch, watched = begin("GET", f"{S}/watch?prefix=a", None, 200), exchanges[-1]
    version = ask("PUT", f"{S}/objects/a/b?ttl=600", b"hello")["version"]
    while '"changes"' not in watched["body"]:
        line = watch.readline()
        assert line, watched
        watched["body"] += line.decode()
    watch.close()
    ask("PUT", f"{S}/objects/%FF?expires_at_ms=4000000000000", b"\xff")
    get(f"{S}/objects/a/b")
    ask("GET", f"{S}/objects/a/b", None, 206, range="bytes=1-2")
    ask("GET", f"{S}/objects/a/b", None, 416, range="bytes=9-")
    get(f"{S}/objects/a/b", 304, if_none_match=version)
    cursor = get(f"{S}/objects?limit=1&values=true")["cursor"]
    get(f"{S}/objects?values=true&cursor={cursor}")
    operations = [
        {"op": "check", "key": "a/b", "value": "hello"},
        {"op": "set", "key_base64": "/g==", "value": [1], "ttl": 60},
        {"op": "add", "key": "n", "delta": -1},
        {"op": "get", "key": "n"},
        {"op": "delete", "key": "n"},
        {"op": "get", "key": "n"},
    ]
    ask("POST", f"{S}/batch", operations)
    ask("POST", f"{S}/txn", operations)
    reads = [{"op": "scan", "start": "a"}, {"op": "read", "key": "n", "length": 1}]
    ask("POST", f"{S}/read", reads)
    ask("POST", f"{S}/locks/one", {"owner": "ada", "mode": "exclusive"})
    ask("POST", f"{S}/locks/one", {"owner": "bob", "mode": "shared"})
    ask("DELETE", f"{S}/objects/a/b", status=204)
    get(f"{S}/objects/a/b", 404)
    ask("POST", "/v1/spaces/tour/copy/restore", ask("GET", f"{S}/backup"), 201)


def guests() -> None:
    deploy("app", "bank")
    ask("POST", f"{S}/call/app/open", {"account": "ada", "balance": 1})
    ask("POST", f"{S}/call/app/balance", {"account": "bob"}, 422)
    ask(
        "POST",
        f"{S}/batch",
        [{"op": "call", "module": "app", "function": "audit", "args": {}}],
    )
    get(f"{S}/modules")
    get(f"{S}/modules/app")
    deploy("app", "counter")
    ask("POST", f"{S}/modules/app/rollback", {})
    get(f"{S}/modules/app/history")

    call = {
        "id": "audit",
        "module": "app",
        "function": "audit",
        "args": {},
        "delay_ms": 600_000,
    }
    ask("POST", f"{S}/schedules", call, 201)
    get(f"{S}/schedules")
    get(f"{S}/schedules/audit")
    ask("DELETE", f"{S}/schedules/audit", status=204)

    deploy("web", "counter")
    for method in ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"):
        ask(method, f"{S}/http/web/visits")
    ask("DELETE", f"{S}/modules/app", status=204)


def jobs() -> None:
    deploy("probe", "probe")
    job = {
        "module": "probe",
        "function": "watch",
        "args": {"key": "go", "timeout_ms": 1},
    }
    path = f"{S}/jobs/{ask('POST', f'{S}/jobs', job, 201)['id']}"
    get(f"{path}?wait=50")
    ask("POST", f"{path}/cancel")
    get(f"{S}/jobs")
    assert get(f"{path}/logs")["lines"]
    assert get(f"{S}/logs?wait=50")["lines"]


def the_rest() -> None:
    for path in (*OPEN, "/metrics", "/v1/cluster", "/v1/me", "/v1/stats"):
        get(path)
    for path in (S, "/v1/spaces/tour/copy", "/v1/tenants/tour"):
        ask("DELETE", path, status=204)
    ask("POST", "/v1/cluster/reset-time", status=204)
    ask("DELETE", f"/v1/cluster/nodes/{OTHER_NODE}", status=202)


for part in (tenants, objects, guests, jobs, the_rest):
    part()
file = get("/openapi.json")
faults = list(differences(file, exchanges))
assert not faults, "\n".join(faults)

del file["components"]["schemas"]["Node"]["properties"]["peer"]
file["components"]["schemas"]["Version"] = {"type": "integer"}
planted = "\n".join(
    differences(file, [it for it in exchanges if it["path"] != "/metrics"])
)
for fault in (
    "'peer' was unexpected",
    "not of type 'integer'",
    "GET /metrics never succeeded",
):
    assert fault in planted, fault
