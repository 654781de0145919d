"""Four partitions and two workers that are killed, on a real broker, against a join of the test's own."""

import json
import random
import time
from collections import Counter, defaultdict
from contextlib import closing

import pytest
from confluent_kafka import Producer

import satchel as library
from support.client import Client
from support.processes import eventually, satchel

CUSTOMERS, WAVES = 150, 6
CAMPAIGN = """
name = "{name}"
horizon = 100_000
subject = "customer"
must_act = true
window = 1
revise_within = "1h"
max_reward = 100
[limits.cap]
resource = "vouchers"
per = "customer"
amount = 2
[actions.nothing]
[actions.off5]
cost = {{ vouchers = 1 }}
"""


def joined(contexts, decisions, outcomes):
    """Each round's reward, and the number of orders that no visit came before."""
    customers, visits = {each["id"]: each["features"]["customer"] for each in contexts}, defaultdict(list)
    for decision in decisions:  # in the order of their partitions
        if decision["action"] != "none":
            visits[customers[decision["id"]]].append(decision)
    rewards, unattributed = Counter(), 0
    for outcome in {each["outcome_id"]: each for each in outcomes}.values():
        if "id" in outcome:
            rewards[outcome["id"]] += outcome["reward"]
        elif earlier := [each for each in visits[outcome["subject"]] if each["time"] <= outcome["time"]]:
            rewards[earlier[-1]["id"]] += outcome["reward"]
        else:
            unattributed += 1
    return rewards, unattributed


@pytest.mark.timeout(400)
def test_orders_reach_the_rounds_of_an_independent_join_and_nobody_passes_a_cap_of_two(broker, name, start, tmp_path):
    def read(topic):
        return [json.loads(value) for _, value in sorted(reader.read(topic).items())]

    def send(topic, event):
        for _ in range(draw.choice([1] * 9 + [2])):
            producer.produce(f"{name}.{topic}", json.dumps(event), partition=draw.randrange(4))

    def summed(series):
        return sum(worker.metric(f"satchel_{series}") for worker in workers)

    def is_served():
        return sorted(worker.metric("satchel_shards") for worker in workers) == [2, 2]

    campaign, flags = tmp_path / "promo.toml", ("--kafka", broker.address, "--http", "127.0.0.1:0")
    campaign.write_text(CAMPAIGN.format(name=name))
    workers = [start(campaign, *flags, "--partitions", 4).ready(), start(campaign, *flags)]
    draw, producer = random.Random(1), Producer({"bootstrap.servers": broker.address, "log_level": 2})
    eventually(is_served)
    moments, asked = [time.time()], []
    for wave in range(WAVES):
        for customer in range(CUSTOMERS):
            offer = {"actions": ["off5"]} if wave % 2 else {}
            send("contexts", {"id": f"{wave}-{customer}", "features": {"customer": f"c{customer}"}, **offer})
            order = {"subject": f"c{customer}", "time": draw.choice(moments), "reward": draw.randrange(1, 100)}
            send("outcomes", order | {"outcome_id": f"order {wave}-{customer}"})
            if wave == 1:
                send("outcomes", {"id": f"0-{customer}", "reward": 1, "outcome_id": f"click {customer}"})
        producer.flush()
        if wave in (1, 4):  # with events on their way between the shards
            time.sleep(0.05)
            workers[wave % 2].kill()
            workers[wave % 2] = start(campaign, *flags)
            eventually(is_served)
        eventually(lambda wave=wave: summed("decisions_total") >= (wave + 1) * CUSTOMERS)
        moments.append(time.time())
    with library.Client(workers[0].url, timeout=60) as client:
        asked = [{"id": f"web-{n}", "features": {"customer": f"c{n}"}, "actions": ["off5"]} for n in range(140, 180)]
        answers = client.decide(asked)
        assert [each.action for each in answers] == ["none"] * 10 + ["off5"] * 30
        repeats = client.decide([each | {"features": {"customer": "another"}} for each in asked])
        assert [(each.action, each.reason) for each in repeats] == [(each.action, "repeated") for each in answers]
        explained = [client.explain({"features": {"customer": f"c{n}"}})["actions"]["off5"] for n in range(8)]
        assert [each["masked_by"] for each in explained] == [f"limits.cap[c{n}]" for n in range(8)]
        client.observe([{"subject": f"c{n}", "time": time.time(), "reward": 5} for n in range(140, 190)])

    with closing(Client(broker.address, name, 1, partitions=4)) as reader:
        contexts, decisions, outcomes = read("contexts") + asked, read("decisions"), read("outcomes")
        rewards, unattributed = joined(contexts, decisions, outcomes)
        eventually(lambda: summed("reward_earned") == rewards.total() and summed("open_windows") == 0)
        eventually(lambda: summed("unattributed_outcomes_total") == unattributed)
        for worker in workers:
            worker.stop()
        history, dead_letters = read("history"), read("dead-letters")
    booked = Counter()
    for event in history:
        booked[event["id"]] += event["outcome"]["reward"]
    assert (+booked, dead_letters, len(decisions)) == (rewards, [], WAVES * CUSTOMERS + len(asked))
    assert unattributed > CUSTOMERS
    assert any("amendment" in event for event in history)
    given = Counter(each["id"].partition("-")[2] for each in decisions if each["action"] == "off5")
    assert {given[str(customer)] for customer in range(CUSTOMERS)} == {2}
    status = json.loads(satchel("status", campaign, *flags[:2], "--json").stdout)
    assert (status["reward"], status["unattributed_outcomes"]) == (rewards.total(), unattributed)
