"""A client of etcd's JSON API that adds nothing and hides nothing."""

import base64
import http.client
import json
from collections.abc import Iterator
from typing import Any

from .shell import PATIENCE_SECONDS

Json = Any


def encoded(value: Any) -> Json:
    """A request as the gRPC tests write it, with its bytes in base64."""
    if isinstance(value, dict):
        return {name: encoded(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return [encoded(inner) for inner in value]
    return base64.b64encode(value).decode() if isinstance(value, bytes) else value


class Call:
    """One request, on a connection of its own. `body` is a message, or the very text to send."""

    def __init__(self, address: str, path: str, body: Any, headers: dict[str, str] | None = None) -> None:
        self.connection = http.client.HTTPConnection(address, timeout=PATIENCE_SECONDS)
        text = body if isinstance(body, str) else json.dumps(encoded(body))
        self.connection.request(
            "POST", path if path.startswith("/") else f"/v3/{path}", text.encode(), headers or {}
        )

    def close(self) -> None:
        self.connection.close()

    def result(self) -> tuple[int, Json]:
        """The status, and the body, parsed if it is JSON."""
        response = self.connection.getresponse()
        text = response.read().decode()
        self.close()
        return response.status, json.loads(text) if text.startswith("{") else text

    def lines(self) -> Iterator[Json]:
        """The messages of a stream, as they come."""
        return map(json.loads, self.connection.getresponse())


def post(address: str, path: str, /, **fields: Any) -> Json:
    """The body of the response."""
    return Call(address, path, fields).result()[1]


def comparable(message: Json) -> Json:
    """Without the ids of clusters and members, and terms, which differ between any two servers."""
    if isinstance(message, list | tuple):
        return [comparable(item) for item in message]
    if not isinstance(message, dict):
        return message
    return {
        name: int(value.get("revision", 0)) if name == "header" else comparable(value)
        for name, value in message.items()
    }
