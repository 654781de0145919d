"""Real processes and a real broker under load, with the books checked by the auditor after each kind of fault."""

import json
import os
import random
import resource
import shutil
import signal
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

import satchel as library
from support.auditor import TOPICS, audit
from support.client import Client
from support.processes import eventually, satchel

KILLS = int(os.environ.get("KILLS", "4"))


class Scene:
    def __init__(self, broker, client, start, folder):
        self.broker, self.client, self.state, self._start = broker, client, folder / "state", start
        self.campaign = client.write_campaign(folder)
        self.start()

    def start(self):
        self.service = self._start(self.campaign, "--kafka", self.broker.address, "--state-dir", self.state)
        return self.service

    def goes_on_deciding(self):
        seen = len(self.client.decisions)
        eventually(lambda: len(self.client.decisions) > seen + 50, 120)


def kill_9(scene):
    rng = random.Random(1)
    for number in range(KILLS):
        if rng.random() < 0.7:  # the others are killed while they start or recover
            scene.service.ready()
        time.sleep(rng.uniform(0, 2))
        scene.service.kill()
        if number % 2:
            shutil.rmtree(scene.state, ignore_errors=True)
        scene.start()


def broker_restart(scene):
    scene.broker.stop()
    scene.broker.start()


def paused_process_resumed(scene):
    paused = scene.service
    paused.process.send_signal(signal.SIGSTOP)
    scene.start().ready()
    scene.goes_on_deciding()
    paused.process.send_signal(signal.SIGCONT)
    eventually(lambda: paused.logs("another writer took") or paused.logs("stopped"))
    scene.goes_on_deciding()
    paused.stop()


def solver_killed(scene):
    eventually(lambda: scene.service.metric("satchel_learner_up"))
    os.kill(scene.service.logs("started the learner")[-1]["pid"], signal.SIGKILL)
    eventually(lambda: scene.service.metric("satchel_solve_failures_total"))


def full_disk(scene):
    """A limit on the size of files fails a write as a full disk does, and needs no mount."""
    eventually(lambda: scene.service.metric("satchel_policy_version") > 5)
    size_limit = scene.service.log_file.stat().st_size + 3000
    resource.prlimit(scene.service.process.pid, resource.RLIMIT_FSIZE, (size_limit, size_limit))
    scene.service.stop()
    assert scene.service.logs("could not keep a local checkpoint")
    scene.start()


@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    "fault",
    [kill_9, pytest.param(broker_restart, marks=pytest.mark.soak), paused_process_resumed, solver_killed, full_disk],
)
def test_the_auditor_finds_the_books_right_and_the_run_replays(fault, broker, name, start, tmp_path):
    with closing(Client(broker.address, name, 30_000, identified=1)) as client, ThreadPoolExecutor(1) as pool:
        scene = Scene(broker, client, start, tmp_path)
        scene.service.ready()
        load = pool.submit(client.send_until_stopped)
        try:
            eventually(lambda: scene.service.metric("satchel_policy_version"))
            fault(scene)
            scene.service.ready()
            scene.goes_on_deciding()
        finally:
            client.should_stop = True
        load.result()
        client.send_remaining_outcomes()
        eventually(lambda: scene.service.metric("satchel_repeated_outcomes_total") >= client.repeats)
        eventually(lambda: scene.service.metric("satchel_open_windows") == 0)
        scene.service.stop()
        topics = {topic: client.read(topic.replace("_", "-")) for topic in TOPICS}

    flags = ("--kafka", broker.address)
    status = json.loads(satchel("status", scene.campaign, *flags, "--json").stdout)
    audit(tomllib.loads(scene.campaign.read_text()), topics, status)
    assert (status["spent"]["usd"], status["reward"]) == (float(client.billed), client.earned)

    assert satchel("record", scene.campaign, tmp_path / "run.satchel", *flags).returncode == 0
    replayed = library.replay(scene.campaign, tmp_path / "run.satchel")
    assert replayed.first_difference is None
    assert [decision.to_dict() for decision in replayed.decisions] == client.decisions[-len(replayed.decisions) :]
    assert replayed.status.policy == status["policy"] > 0
