"""Damaged events among honest ones, through `Agent` and through a real worker with its learner.

Each must end as a decision, a joined outcome or a refusal that names its cause, and the policy must go on learning.
Run it as `python -m support.event_fuzzer SEED EVENTS`.
"""

import asyncio
import json
import random
import sys
import tempfile
import warnings
from collections import Counter
from datetime import date
from decimal import Decimal
from pathlib import Path

import numpy as np

from satchel import Agent, Campaign
from satchel.bus.base import Partition
from satchel.bus.reading import read_all
from satchel.bus.sqlite import SqliteBus
from support.processes import Running, eventually

HONEST, DAMAGED = 100, 400  # contexts in each step, which has as many outcomes
CAMPAIGN = """
name = "fuzzed"
must_act = true
window = 2
open_actions = {is_open}
[limits.tenants]
resource = "usd"
per = "tenant"
amount = 1e24
period = "1d"
[actions.a]
max_cost = {{ usd = 1 }}
[actions.b]
cost = {{ usd = 0.5 }}
"""
ODD_JSON = [
    *("null", "true", "0", "-1", "-0.0", "0.5", "1e308", "-1e308", "1e999", "1e-320", "NaN", "-Infinity"),
    *(str(2**63), str(2**64), str(-(2**63) - 1), "9" * 400, "-" + "9" * 400, "9" * 5000),
    *('""', '"a"', '"none"', '"(open)"', '"usd"', '"0.5"', '"nan"', '"1e999"', '"true"', '"reward"', '"\\u0000"'),
    *('"\\ud800"', '"\\\\"', '"[\\"]"', '"two words 😀"', '"2026-01-01"', '"0001-01-01T00:00+23:59"', f'"{"x" * 600}"'),
    *("[]", "{}", "[null]", '[1, "a", {}]', "[1e308, -1e308]", '{"": {"": 1}}', '{"usd": 1e25}', '{"usd": "1"}'),
    *('[{"role": 1, "content": [null]}]', '[{"id": "a"}, "a"]', '{"satchel:flags": 1}', f"[{'0.5, ' * 200}1]"),
    *("[" * depth + "]" * depth for depth in (30, 40, 300, 1010, 1100)),
]
ODD_OBJECTS = [
    *(np.float32("nan"), np.int64(3), np.arange(3.0), np.zeros((2, 2)), np.datetime64("NaT"), np.str_("a"), np.True_),
    *(Decimal("NaN"), Decimal("sNaN"), Decimal("1e999"), date(1, 1, 1), {1, "a"}, (1, None), b"\xff", 1j, object()),
    *(10**5000, {None: 1}, {1: 2, "1": 3}, range(3)),
]
KEYS = ["id", "features", "actions", "action_features", "time", "reward", "cost", "max_cost", "values", "final"]
KEYS += ["cancelled", "outcome_id", "tenant", "x", "a", "usd", "body", "source", "satchel:body", "satchel:source", ""]


class Pairs(list):
    """A JSON object, in which a key may come twice."""


class Raw(str):
    """JSON text."""


def _tree(value):
    if isinstance(value, dict):
        return Pairs([key, _tree(item)] for key, item in value.items())
    return list(map(_tree, value)) if isinstance(value, list) else value


def _text(tree):
    if isinstance(tree, Pairs):
        return "{" + ", ".join(f"{json.dumps(key)}: {_text(item)}" for key, item in tree) + "}"
    if isinstance(tree, list):
        return f"[{', '.join(map(_text, tree))}]"
    return tree if isinstance(tree, Raw) else json.dumps(tree)


def _object(tree):
    if isinstance(tree, Raw):
        if tree.startswith("[["):  # deeper than json can read
            nested = []
            for _ in range(len(tree) // 2):
                nested = [nested]
            return nested
        return 10**5000 if len(tree) > 4000 else json.loads(tree)
    if isinstance(tree, Pairs):
        return {key: _object(item) for key, item in tree}
    return list(map(_object, tree)) if isinstance(tree, list) else tree


def _mutate(tree, odd, draw):
    place, is_object = draw.randrange(len(tree) + 1), isinstance(tree, Pairs)
    if place == len(tree) or draw.random() < 0.2:
        tree.insert(draw.randint(0, len(tree)), [draw.choice(KEYS), odd] if is_object else odd)
        return
    holder, slot = (tree[place], 1) if is_object else (tree, place)
    if isinstance(holder[slot], list) and draw.random() < 0.75:
        _mutate(holder[slot], odd, draw)
    else:
        holder[slot] = odd


def damaged(event, draw, as_bytes):
    tree = _tree(event)
    for _ in range(draw.choice([1, 1, 2, 3])):
        is_json = as_bytes or draw.random() < 0.6
        _mutate(tree, Raw(draw.choice(ODD_JSON)) if is_json else draw.choice(ODD_OBJECTS), draw)
    if not as_bytes:
        return _object(tree)
    text = _text(tree).encode()
    if draw.random() < 0.15:
        cut = draw.choice([0, draw.randrange(len(text))])
        piece = draw.choice([b"", b"\0", b"\xef\xbb\xbf", b'"', b"\\", draw.randbytes(5)])
        text = text[:cut] + piece + text[cut + draw.choice([0, 1, len(text)]) :]
    return text


class Traffic:
    """The feature x tells which action earns."""

    def __init__(self, seed):
        self.draw, self._count, self._right, self.hits = random.Random(seed), 0, {}, []
        self.campaign = CAMPAIGN.format(is_open=str(seed % 2 == 1).lower())

    def _context(self):
        self._count += 1
        features = {"x": self.draw.random(), "tenant": self.draw.choice("pqr"), "tags": ["s", "t"], "v": [0.1, 0.2]}
        actions = [{"id": "a", "max_cost": {"usd": 2}, "features": {"size": 3}}, "b"]
        return {"id": f"r{self._count}", "features": features, "actions": actions, "time": 1.8e9}

    def contexts(self, as_bytes):
        contexts = [self._context() for _ in range(HONEST + DAMAGED)]
        self._right = {each["id"]: "ab"[each["features"]["x"] < 0.5] for each in contexts}
        self._honest = {each["id"] for each in contexts[:HONEST]}
        events = [json.dumps(each).encode() if as_bytes else each for each in contexts[:HONEST]]
        events += [damaged(each, self.draw, as_bytes) for each in contexts[HONEST:]]
        return self.draw.sample(events, len(events))

    def outcomes(self, actions, as_bytes):
        """`actions` has this step's decisions, by id. Rounds with damaged contexts close too, and are learned from."""
        self.hits.append(sum(actions[name] == self._right[name] for name in self._honest) / HONEST)
        closing = [
            {"id": name, "reward": action == self._right.get(name), "final": True} for name, action in actions.items()
        ]
        others = [name for name in actions if name not in self._honest] or ["nobody"]
        usual = {"reward": 0.5, "cost": {"usd": 0.25}, "outcome_id": "o", "final": "cost"}
        count = HONEST + DAMAGED - len(closing)
        odd = [damaged({"id": self.draw.choice(others)} | usual, self.draw, as_bytes) for _ in range(count)]
        return odd + ([json.dumps(each).encode() for each in closing] if as_bytes else closing)

    def check_learning(self):
        last = self.hits[-max(len(self.hits) // 5, 1) :]
        assert sum(last) / len(last) > 0.75 > self.hits[0], self.hits[:: len(self.hits) // 20 + 1]


def _check_ends(status, refusals, steps):
    ends = Counter(decided=status.rounds + status.repeated_contexts, refused=len(refusals))
    ends["joined"] = status.outcomes + status.repeated_outcomes + status.waiting_outcomes + status.orphan_outcomes
    assert sum(ends.values()) == 2 * steps * (HONEST + DAMAGED), ends
    assert not [cause for cause in refusals if not (": " in cause or cause.startswith("the "))]
    return dict(ends)


def through_the_library(seed, steps, folder):
    traffic, refusals = Traffic(seed), []
    (folder / "c.toml").write_text(traffic.campaign)
    agent = Agent(Campaign.load(folder / "c.toml"), seed)

    def each_alone(call, events, now):
        for event in events:
            try:
                yield from call([event], now) or ()
            except ValueError as error:
                refusals.append(str(error))

    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)  # such as of a solve that failed
        warnings.filterwarnings("ignore", "(context|outcome): |learning is stuck .rewards_late")
        for step in range(steps):
            decisions = list(each_alone(agent.decide, traffic.contexts(as_bytes=False), step))
            actions = {each.id: each.action for each in decisions}
            list(each_alone(agent.observe, traffic.outcomes(actions, as_bytes=False), step))
    traffic.check_learning()
    agent.save(folder)
    return _check_ends(Agent.load(folder).status(), refusals, steps)


async def _feed(traffic, steps, path, worker):
    bus, read = await SqliteBus.connect(path), Counter()

    async def new(topic):
        records = await read_all(bus, Partition(f"fuzzed.{topic}", 0), read[topic])
        read[topic] = records[-1].offset + 1 if records else read[topic]
        return [json.loads(record.value) for record in records]

    async def send(topic, events):
        partition = Partition(f"fuzzed.{topic}", 0)
        await bus.send(partition, [(None, event) for event in events])
        while await bus.committed("satchel.fuzzed", [partition]) != await bus.ends([partition]):
            assert worker.process.poll() is None, worker.log_file.read_text()[-2000:]
            await asyncio.sleep(0.01)

    for step in range(steps):
        await send("contexts", traffic.contexts(as_bytes=True))
        actions = {each["id"]: each["action"] for each in await new("decisions")}
        await send("outcomes", traffic.outcomes(actions, as_bytes=True))
        if step & (step + 1) == 0:  # a short run would end before the learner has started
            solves = len(worker.logs("solved"))
            eventually(lambda solves=solves, step=step: step > 7 or len(worker.logs("solved")) > solves)
    letters = await new("dead-letters")
    await bus.close()
    return [letter["cause"] for letter in letters if "orphan" not in letter["cause"]]


def through_a_worker(seed, steps, folder):
    from satchel import Client

    traffic = Traffic(seed)
    (folder / "c.toml").write_text(traffic.campaign)
    worker = Running(folder / "log", folder / "c.toml", "--bus", folder / "bus.db", "--http", "127.0.0.1:0")
    try:
        refusals = asyncio.run(_feed(traffic, steps, folder / "bus.db", worker.ready()))
        with Client(worker.url) as client:
            status = client.status()
        assert not [line for line in worker.logs() if line["level"] == "error" or "fail" in line["message"]]
    finally:
        worker.kill()
    traffic.check_learning()
    return _check_ends(status, refusals, steps)


if __name__ == "__main__":
    seed, events = map(int, sys.argv[1:])
    for run in (through_the_library, through_a_worker):
        for own in (seed, seed + 1):  # declared actions, and open ones
            with tempfile.TemporaryDirectory() as scratch:
                print(run.__name__, own, run(own, events // 2 // (2 * (HONEST + DAMAGED)), Path(scratch)), flush=True)
