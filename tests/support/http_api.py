"""An outside caller of the HTTP API, on the standard library alone."""

import http.client
import json
import socket
from contextlib import closing
from typing import NamedTuple
from urllib.parse import urlsplit

TOKEN = "a-token-for-the-tests"
CAMPAIGN = """
name = "{name}"
horizon = 1_000_000
[budgets]
usd = {budget}
[actions.small]
cost = {{ usd = 0.25 }}
[actions.large]
max_cost = {{ usd = 1 }}
"""


class Reply(NamedTuple):
    status: int
    body: object
    headers: dict


def call(url, path, body=None, token=TOKEN, method=None, **headers):
    sent = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    headers |= {"Authorization": f"Bearer {token}"} if token else {}
    with closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)) as connection:
        connection.request(method or ("GET" if sent is None else "POST"), path, sent, headers)
        response = connection.getresponse()
        return Reply(response.status, json.loads(response.read()), dict(response.headers))


def connect(url):
    return socket.create_connection(("127.0.0.1", urlsplit(url).port), timeout=60)
