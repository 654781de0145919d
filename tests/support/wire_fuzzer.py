"""Damages Avro, framed records and HTTP requests at random. Each must be read, or refused by name: `make fuzz`.

The service sets aside even a record that raises an unforeseen error. Here, such an error is a failure.
"""

import asyncio
import base64
import io
import json
import random
import re
import sys
import tempfile
from contextlib import asynccontextmanager, closing, suppress
from decimal import Decimal
from pathlib import Path

import fastavro
import orjson

from satchel.bus.sqlite import SqliteBus
from satchel.core.events.parsed import BadEventError
from satchel.service.config.access import Access
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ensure_topics
from satchel.service.http.relay import Relay
from satchel.service.http.routes import Routes
from satchel.service.http.server import Server
from satchel.service.inputs.pending import PendingRequests
from satchel.service.runtime.assignment import Assignment
from satchel.service.runtime.startup import start_runner
from satchel.service.sources.avro import AvroSchema
from satchel.service.sources.registry import SchemaRegistry
from satchel.service.sources.translator import Translator
from satchel.service.telemetry.state import MetricsState
from support.avro_draws import schema_and_values
from support.campaigns import campaign
from support.file_fuzzer import with_damage, with_odd_value
from support.registry import Registry

UNFORESEEN = "reading it failed ("
RECORD = {"ref": "r", "kind": "ad", "n": 3, "user": {"age": 30}, "ads": [{"code": "a", "bid": 0.5}], "lines": [1, 2]}
PATHS = [
    *("@", "ref", "user", "kind == 'ad'", "n > `1`", "sum(lines)", "avg(lines)", "divide(n, user.age)", "abs(n)"),
    *("multiply(n, n)", "to_number(ref)", "ceil(n)", "floor(to_number(kind))", "to_string(@)", "length(ads)"),
    *("ads[*].{id: code, max_cost: {usd: bid}}", "max_by(ads, &bid).code", "sort_by(ads, &bid)[0]", "lines[::-1]"),
    *("merge(user, n)", "join('-', lines)", "keys(user)", "contains(kind, n)", "sort(lines)", "ads[?bid > n][]"),
]
CONTEXT = {
    "id": "r",
    "time": 1.8e9,
    "features": {"x": [1, 2], "y": "t"},
    "actions": [{"id": "a", "features": {"z": 1}}],
}
OUTCOME = {"id": "r", "reward": 1, "cost": {"usd": 0.5}, "final": True, "outcome_id": "o"}


def _for_json(value):
    return float(value) if isinstance(value, Decimal) else base64.b64encode(value).decode()


def fuzz_avro(draw):
    schema, value = schema_and_values(draw)
    fastavro.schemaless_writer(stream := io.BytesIO(), schema, value())
    payload, reader = stream.getvalue(), AvroSchema(json.dumps(schema))
    assert reader.to_json(payload) == orjson.dumps(fastavro.schemaless_reader(io.BytesIO(payload), schema), _for_json)
    with suppress(BadEventError):
        json.loads(reader.to_json(with_damage(payload, draw)))
    try:
        reader = AvroSchema(json.dumps(with_odd_value(schema, draw)))
    except ValueError:
        return
    with suppress(BadEventError):
        json.loads(reader.to_json(payload))


async def fuzz_source(draw, registry, frame):
    fields = draw.choice([("contexts", "features", "actions", "time"), ("outcomes", "reward", "final", "cancelled")])
    source = {"topic": "t", "into": fields[0], "id": "ref", fields[1]: draw.choice(PATHS)}
    source |= {key: draw.choice(PATHS) for key in draw.sample(["where", "id", *fields[2:]], 2)}
    translator = Translator(campaign(sources={"s": source}), registry)
    for _ in range(5):
        value = json.dumps(with_odd_value(RECORD, draw)).encode()
        value = draw.choice([value, value, frame + value, frame + b"\x02r\x06"])
        value = with_damage(value, draw) if draw.random() < 0.4 else value
        for _, _, event, cause in await translator.translate_now("t", value):
            assert isinstance(json.loads(event), dict) if event else cause and UNFORESEEN not in cause, cause


async def fuzz_http(draw, port):
    path, event = draw.choice([(b"decide", CONTEXT), (b"outcomes", OUTCOME)])
    events = [with_odd_value(event | {"id": f"r{draw.getrandbits(12)}"}, draw) for _ in range(2)]
    body = json.dumps(draw.choice([events, events[0], events[0]])).encode()
    body = with_damage(body, draw) if draw.random() < 0.5 else body
    head = b"POST /v1/%s HTTP/1.1\r\nHost: x\r\nAccept: text/html\r\n" % path
    is_damaged = draw.random() < 0.2
    head = with_damage(head, draw) if is_damaged else head
    if body and draw.random() < 0.3:
        rest = b"Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n" % (len(body), body)
    else:
        rest = b"Content-Length: %d\r\n\r\n%s" % (len(body), body)
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    with closing(writer):
        writer.write(head + rest)
        answer = await asyncio.wait_for(reader.readuntil(b"\r\n\r\n"), 30)
        reply = json.loads(await reader.readexactly(int(re.search(rb"Content-Length: (\d+)", answer)[1])))
    if (status := int(answer.split()[1])) not in (200, 202):
        assert status in ((400, 404, 405, 422) if is_damaged else (400, 422)), reply
        assert UNFORESEEN not in reply["error"], reply


@asynccontextmanager
async def _http_port(folder):
    """A worker with its HTTP API, in this process and without a learner."""
    served, bus = campaign(horizon=10**9), await SqliteBus.connect(folder / "bus.db")
    await ensure_topics(bus, served, 1)
    pending, metrics = PendingRequests(served), MetricsState(served)
    relay = Relay(served, pending)
    server = Server(Access(None), keep_alive=75)
    server.serve({served.name: Routes(pending, relay, metrics)}, is_alone=True)
    assignment = Assignment(served, Settings.model_construct(), metrics, pending=pending)

    async def keep_stepping(worker):
        while True:
            await worker.step()

    listener = await asyncio.get_running_loop().create_server(server.new_connection, "127.0.0.1", 0)
    async with listener, relay.connected(bus, 1), start_runner(bus, assignment) as worker:
        stepping = asyncio.create_task(keep_stepping(worker))
        try:
            yield listener.sockets[0].getsockname()[1]
        finally:
            stepping.cancel()
            with suppress(asyncio.CancelledError):
                await stepping
    await bus.close()


async def failures(seeds, folder):
    """By seed, the error of each that fails."""
    failed = {}
    with closing(Registry()) as registry:
        fields = [{"name": "ref", "type": "string"}, {"name": "n", "type": "long"}]
        frame = registry.register("t-value", {"type": "record", "name": "R", "fields": fields})
        client = SchemaRegistry(Settings.resolve(bus="unused", schema_registry=registry.url))
        async with _http_port(folder) as port:
            for seed in seeds:
                try:
                    fuzz_avro(random.Random(seed))
                    await fuzz_source(random.Random(seed), client, frame)
                    await fuzz_http(random.Random(seed), port)
                except Exception as error:
                    failed[seed] = error
    return failed


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    with tempfile.TemporaryDirectory() as scratch:
        found = asyncio.run(failures(range(first, first + count), Path(scratch)))
    for number, failure in found.items():
        if count == 1:
            raise failure
        print(f"seed {number}: {failure!r:.200}")
    print(f"Of {count:,} seeds of records and requests, {len(found):,} failed.")
    sys.exit(bool(found))
