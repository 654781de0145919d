"""Two workers behind callers that retry on either, with kill -9 under load."""

import http.client
import json
import os
import random
import sqlite3
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest

import satchel as library
from support.broker import free_port
from support.client import Client
from support.http_api import CAMPAIGN, call
from support.processes import eventually, satchel

KILLS, CALLERS, BUDGET = int(os.environ.get("KILLS", "2")), 8, 200_000


class Callers:
    def __init__(self, urls):
        self.urls, self.should_stop = urls, False
        self.answers, self.bills = defaultdict(list), {}

    def post(self, choose, path, body):
        while True:
            with suppress(OSError, http.client.HTTPException, json.JSONDecodeError):
                if (reply := call(choose(self.urls), path, body)).status < 300:
                    return reply.body
                assert reply.status == 503, reply
            time.sleep(0.05)

    def play(self, seed):
        draw, number = random.Random(seed), 0
        while not self.should_stop:
            context = {"id": f"{seed}-{(number := number + 1)}", "features": {"x": draw.random()}}
            for _ in range(draw.choice([1, 1, 2])):
                self.answers[context["id"]].append(answer := self.post(draw.choice, "/v1/decide", context))
            if answer["action"] != "none":
                self.bills[context["id"]] = bill = 0.25 if answer["action"] == "small" else draw.randint(1, 8) / 8
                outcome = {"id": context["id"], "reward": 1, "cost": {"usd": bill}, "final": True}
                self.post(draw.choice, "/v1/outcomes", outcome)
            time.sleep(0.02)

    def go_on(self):
        seen = len(self.answers)
        eventually(lambda: len(self.answers) > seen + 100, 120)


def decisions_in_file(path, name):
    query = "SELECT value FROM records JOIN partitions ON id = partition_id WHERE topic = ? ORDER BY offset"
    with closing(sqlite3.connect(path)) as db:
        return [value for (value,) in db.execute(query, (f"{name}.decisions",))]


@pytest.mark.timeout(900)
@pytest.mark.parametrize(("kind", "partitions"), [("embedded", 1), ("embedded", 4), ("kafka", 2)])
def test_every_answer_is_in_the_decisions_topic_and_the_ledger_is_its_own_sum(
    kind, partitions, name, start, tmp_path, request
):
    bus = ("--kafka", request.getfixturevalue("broker").address) if kind == "kafka" else ("--bus", tmp_path / "bus.db")
    (path := tmp_path / "campaign.toml").write_text(CAMPAIGN.format(name=name, budget=BUDGET))
    addresses = [f"127.0.0.1:{free_port()}" for _ in range(2)]

    def started(place):
        return start(path, *bus, "--partitions", partitions, "--http", addresses[place])

    workers, callers = [started(0).ready(), started(1).ready()], Callers([f"http://{each}" for each in addresses])
    with ThreadPoolExecutor(CALLERS) as pool:
        playing = [pool.submit(callers.play, seed) for seed in range(CALLERS)]
        try:
            for kill in range(KILLS):
                callers.go_on()
                workers[kill % 2].kill()
                workers[kill % 2] = started(kill % 2).ready()
            callers.go_on()
        finally:
            callers.should_stop = True
        for each in playing:
            each.result()
    for url in callers.urls:  # one of the two has to relay the question
        eventually(lambda url=url: call(url, "/v1/status").body.get("reward") == len(callers.bills))
    if partitions == 1:  # before the checkpoints of a stop trim the journal
        assert satchel("record", path, tmp_path / "run.satchel", *bus).returncode == 0
    for worker in workers:
        worker.stop()

    if kind == "kafka":
        with closing(Client(bus[1], name, 1, partitions=partitions)) as reader:
            written = [*map(json.loads, reader.read("decisions").values())]
    else:
        written = [*map(json.loads, decisions_in_file(bus[1], name))]
    assert sorted(each["id"] for each in written) == sorted(callers.answers)
    for decision in written:
        for answer in callers.answers[decision["id"]]:
            if answer["reason"] == "repeated":  # a closed round keeps only its own action's probability
                assert answer["probabilities"].items() <= decision["probabilities"].items()
                answer |= {field: decision[field] for field in ("reason", "probabilities")}
            assert answer == decision
    status = json.loads(satchel("status", path, *bus, "--json").stdout)
    assert (status["spent"]["usd"], status["reserved"]["usd"]) == (sum(callers.bills.values()), 0)
    assert (status["rounds"], status["reward"]) == (len(written), len(callers.bills))
    if partitions == 1:
        replayed = library.replay(path, tmp_path / "run.satchel")
        assert replayed.first_difference is None
        assert [decision.to_dict() for decision in replayed.decisions] == written[-len(replayed.decisions) :]


def test_a_new_id_that_waited_for_a_takeover_is_no_repeat(start, tmp_path):
    (path := tmp_path / "campaign.toml").write_text(CAMPAIGN.format(name="takeover", budget=BUDGET))
    owner, spare = (start(path, "--bus", tmp_path / "bus.db", "--http", "127.0.0.1:0").ready() for _ in range(2))
    owner.kill()
    while (reply := call(spare.url, "/v1/decide", {})).status == 503:
        pass
    assert reply.body["reason"] == "policy"
