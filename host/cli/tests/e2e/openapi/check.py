"""Holds exchanges with a node to its OpenAPI file.

Every operation must have succeeded once, and a reply may have no field that the file leaves out.
"""

import json
import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import parse_qs, urlsplit

from jsonschema import Draft202012Validator

RESTS = {"{key}": ".+", "{file}": ".+", "{schedule}": ".+", "{path}": ".*"}


def resolve(node: Any, file: Any) -> Any:
    """The node with references replaced by what they name, and objects closed to other fields."""
    if isinstance(node, list):
        return [resolve(item, file) for item in node]
    if not isinstance(node, dict):
        return node
    if "$ref" in node:
        _, _, kind, name = node["$ref"].split("/")
        return resolve(file["components"][kind][name], file)
    closed = {"additionalProperties": False} if "properties" in node else {}
    return closed | {name: resolve(part, file) for name, part in node.items()}


def pattern(template: str) -> str:
    return "/".join(
        RESTS.get(part, "[^/]+") if part.startswith("{") else re.escape(part)
        for part in template.split("/")
    )


def misfits(value: Any, schema: Any) -> Iterator[str]:
    for error in Draft202012Validator(schema).iter_errors(value):
        yield f"{error.json_path}: {error.message}"


def check_body(described: Any, media: str, body: str) -> Iterator[str]:
    content = described.get("content", {})
    if media not in content and "*/*" not in content and (body or content):
        yield f"a body of type {media!r} is not described"
    elif "schema" in content.get(media, {}):
        yield from misfits(json.loads(body), content[media]["schema"])


def check_request(operation: Any, exchange: Any) -> Iterator[str]:
    known = {parameter["name"] for parameter in operation.get("parameters", [])}
    for name in parse_qs(urlsplit(exchange["path"]).query).keys() - known:
        yield f"the parameter {name} is not described"
    if exchange["sent"]:
        yield from check_body(
            operation["requestBody"], "application/json", exchange["sent"]
        )
    if exchange["has_token"] == (operation.get("security") == []):
        yield "it is to be tried with a token if, and only if, the file asks for one"


def check_reply(operation: Any, exchange: Any, file: Any) -> Iterator[str]:
    responses, headers = operation["responses"], exchange["headers"]
    response = responses.get(str(exchange["status"])) or responses["default"]
    for name, header in response.get("headers", {}).items():
        if header.get("required") and name.lower() not in headers:
            yield f"the header {name} is missing"
    media = headers.get("content-type", "").split(";")[0]
    if exchange["method"] != "HEAD":
        yield from check_body(response, media, exchange["body"])
    if media == "text/event-stream":
        schema = resolve(file["components"]["schemas"]["WatchEvent"], file)
        for data in re.findall(
            r"^data: ?(.*\"changes\".*)$", exchange["body"], re.MULTILINE
        ):
            yield from misfits(json.loads(data), schema)


def differences(file: Any, exchanges: list[Any]) -> Iterator[str]:
    operations = {
        (method.upper(), template): operation
        for template, item in resolve(file["paths"], file).items()
        for method, operation in item.items()
        if method != "parameters"
    }
    untried = set(operations)
    for exchange in exchanges:
        method, path = exchange["method"], urlsplit(exchange["path"]).path
        (key,) = (
            it
            for it in operations
            if it[0] == method and re.fullmatch(pattern(it[1]), path)
        )
        faults = list(check_reply(operations[key], exchange, file))
        if exchange["status"] < 400:
            untried.discard(key)
            faults += check_request(operations[key], exchange)
        yield from (f"{method} {path}: {fault}" for fault in faults)
    yield from (
        f"{method} {template} never succeeded" for method, template in sorted(untried)
    )
