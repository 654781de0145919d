"""`satchel run` as a process on a real broker, with librdkafka as the outside client."""

import json
import os
import re
import signal
import time
from contextlib import closing

import pytest
from confluent_kafka.admin import AdminClient, NewTopic

from support.broker import free_port
from support.client import Client
from support.processes import eventually, satchel


@pytest.fixture
def client_of(broker, name):
    return lambda rounds: closing(Client(broker.address, name, rounds))


def assert_books_agree(service, client):
    client.send_remaining_outcomes()
    eventually(lambda: service.metric("satchel_repeated_outcomes_total") == client.repeats)
    eventually(lambda: service.metric("satchel_open_windows") == 0)
    assert [decision["id"] for decision in client.decisions] == list(client.sides)
    assert service.metric("satchel_decisions_total") == len(client.sides)
    assert service.metric("satchel_budget_spent", resource="usd") == float(client.billed) <= client.budget
    assert service.metric("satchel_budget_reserved") == 0
    assert service.metric("satchel_reward_earned") == client.earned


def test_it_learns_the_right_action_and_spends_its_budget_across_a_restart(broker, client_of, start, tmp_path):
    with client_of(20_000) as client:
        campaign = client.write_campaign(tmp_path)
        arguments = (campaign, "--kafka", broker.address, "--state-dir", tmp_path / "state")
        service = start(*arguments).ready()
        eventually(lambda: service.metric("satchel_learner_up"))
        client.send(10_000)

        # With the learner gone and the client quiet, nothing may change from here to the next start.
        os.kill(service.logs("started the learner")[-1]["pid"], signal.SIGSTOP)
        lasting = ["budget_spent", "budget_reserved", "open_windows", "policy_version", "resource_price"]

        def figures():
            return {name: service.metric(f"satchel_{name}") for name in lasting}

        seen = []
        eventually(lambda: seen.append(figures()) or seen[-10:] == seen[-1:] * 10)
        service.stop()
        stored = json.loads(satchel("status", campaign, "--kafka", broker.address, "--json").stdout)
        service = start(*arguments).ready()
        restarted = figures()
        assert restarted["open_windows"] == stored["open_windows"] > 50
        assert stored["policy"] == seen[-1]["policy_version"] > 5
        assert restarted == seen[-1]

        client.send(10_000)
        assert_books_agree(service, client)
        acting = [decision for decision in client.decisions if decision["action"] != "none"]
        right = sum(decision["action"] == client.sides[decision["id"]] for decision in acting) / len(acting)
        print(f"right action {right:.2%}, spent {float(client.billed) / client.budget:.2%}")
        firsts = {decision["policy"]: decision["id"] for decision in reversed(client.decisions)}
        assert right > 0.9, f"each policy's first round: {sorted(firsts.items())}"
        assert 0.97 * client.budget <= client.billed <= client.budget
        assert client.repeats > 0.04 * len(acting)
        assert service.metric("satchel_solve_failures_total") == 0
        service.stop()
        assert {line["level"] for line in service.logs()} <= {"debug", "info"}


def test_decisions_flow_while_a_solve_hangs_and_after_one_crashes(broker, client_of, start, tmp_path):
    def catch_a_solve():
        """Freeze the learner between announcing a solve and finishing it."""
        eventually(lambda: service.metric("satchel_learner_up"))
        pid = service.logs("started the learner")[-1]["pid"]
        for _ in range(5000):
            client.send(1)
            if service.logs()[-1]["message"] == "solving":
                os.kill(pid, signal.SIGSTOP)
                client.send(20)
                if service.logs()[-1]["message"] == "solving":
                    return pid
                os.kill(pid, signal.SIGCONT)
        pytest.fail("no solve was caught")

    def learns_again():
        before = client.decisions[-1]["policy"]
        eventually(lambda: client.send(50) or client.decisions[-1]["policy"] > before)

    with client_of(20_000) as client:
        service = start(client.write_campaign(tmp_path), "--kafka", broker.address, "--solve-timeout", "6s").ready()
        client.send(300)

        catch_a_solve()
        client.send(500)
        assert len({decision["policy"] for decision in client.decisions[-500:]}) == 1
        assert service.metric("satchel_solve_failures_total") == 0  # so all of those were made during the hang
        [timed_out] = eventually(lambda: service.logs("the learner failed"))
        assert timed_out["cause"] == "it was silent for 6 s"
        learns_again()

        os.kill(catch_a_solve(), signal.SIGKILL)
        client.send(200)
        assert service.metric("satchel_solve_failures_total") == 2
        learns_again()
        assert_books_agree(service, client)


@pytest.mark.parametrize(
    ("topics", "flags", "cause"),
    [
        ({"contexts": (3, "delete"), "outcomes": (2, "delete")}, (), r"contexts has 3, \S+outcomes has 2"),
        ({"contexts": (3, "delete")}, ("--partitions", 4), "contexts has 3 partitions, and not 4"),
        ({"outcomes": (1, "compact,delete")}, (), "outcomes is compacted"),
    ],
)
def test_topics_that_cannot_be_served_are_refused(topics, flags, cause, broker, client_of, name, tmp_path):
    admin = AdminClient({"bootstrap.servers": broker.address})
    wanted = [NewTopic(f"{name}.{role}", n, config={"cleanup.policy": kind}) for role, (n, kind) in topics.items()]
    for created in admin.create_topics(wanted).values():
        created.result()
    with client_of(10) as client:
        finished = satchel(
            "run", client.write_campaign(tmp_path), "--kafka", broker.address, "--metrics", "off", *flags
        )
    assert finished.returncode == 1
    assert re.search(cause, finished.stderr)


def test_downtime_longer_than_the_window_loses_no_outcome_and_a_recreated_topic_is_noticed(
    broker, name, start, tmp_path
):
    def send(topic, events):
        satchel("send", campaign, topic, *flags, stdin="\n".join(map(json.dumps, events)).encode())

    campaign, flags = tmp_path / "campaign.toml", ("--kafka", broker.address)
    campaign.write_text(f'name = "{name}"\nwindow = "3s"\n[actions.a]')
    service = start(campaign, *flags).ready()
    send("contexts", [{"id": number} for number in range(20)])
    eventually(lambda: service.metric("satchel_decisions_total") == 20)
    acted = service.metric("satchel_decisions_total", action="a")
    service.stop()
    time.sleep(3)
    send("outcomes", [{"id": number, "reward": 1} for number in range(20)])
    service = start(campaign, *flags).ready()
    eventually(lambda: service.metric("satchel_expired_windows_total") == acted)
    assert service.metric("satchel_reward_earned") == acted > 0
    service.stop()

    admin = AdminClient({"bootstrap.servers": broker.address})
    admin.delete_topics([f"{name}.contexts"])[f"{name}.contexts"].result()
    eventually(lambda: f"{name}.contexts" not in admin.list_topics().topics)
    send("contexts", [{"id": number} for number in range(100, 130)])  # past the offset that it had reached
    assert "no longer exists" in satchel("run", campaign, *flags, "--metrics", "off").stderr
    service = start(campaign, *flags, "--skip-lost").ready()
    eventually(lambda: service.metric("satchel_decisions_total") == 50)


def test_an_unreachable_broker_gets_one_line_and_retries(start, tmp_path):
    satchel("init", tmp_path / "campaign.toml")
    address = f"127.0.0.1:{free_port()}"
    service = start(tmp_path / "campaign.toml", "--kafka", address)
    eventually(lambda: service.metric("satchel_bus_errors_total") >= 3)
    assert (service.get("/healthz")[0], service.get("/readyz")[0]) == (200, 503)
    service.stop()
    warnings = [line["message"] for line in service.logs() if line["level"] != "info"]
    assert warnings == [f"could not reach Kafka at {address}: no broker answers there; trying again"]
