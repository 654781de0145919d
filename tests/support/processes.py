"""`satchel` as a real process."""

import json
import os
import re
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request
from typing import NamedTuple

from prometheus_client.parser import text_string_to_metric_families

SATCHEL = [sys.executable, "-m", "satchel"]
# The short session frees a killed worker's shards soon.
USUAL_FLAGS = ["--metrics", "127.0.0.1:0", "--log-level", "debug", "--session-timeout", "3s"]
_LOCAL = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Release(NamedTuple):
    command: list
    variables: dict


THIS_RELEASE = Release(SATCHEL, {})


def satchel(*arguments, stdin=b"", **options):
    finished = subprocess.run([*SATCHEL, *map(str, arguments)], input=stdin, capture_output=True, **options)
    finished.stdout, finished.stderr = finished.stdout.decode(), finished.stderr.decode()
    finished.stderr = re.sub(r"(?m)^.*: \d+% read\n", "", finished.stderr)  # only a slow machine prints progress
    assert "Traceback" not in finished.stderr, finished.stderr
    return finished


def eventually(condition, seconds=60):
    """Asks less often as it waits, since reading a worker's metrics costs both sides more than most work does."""
    began = time.monotonic()
    while not (result := condition()):
        waited = time.monotonic() - began
        assert waited < seconds, "the condition never came to hold"
        time.sleep(min(0.02 + waited / 5, 0.15))
    return result


class Running:
    """One `satchel run`, with its log and its metrics."""

    def __init__(self, log_file, *arguments, release=THIS_RELEASE):
        self.log_file = log_file
        command = [*release.command, "run", *USUAL_FLAGS, *map(str, arguments)]
        environment = {"SATCHEL_DRAIN": "0"} | dict(os.environ) | release.variables
        with log_file.open("w") as log:
            self.process = subprocess.Popen(command, stderr=log, env=environment)

    def logs(self, containing=""):
        """Every line must be JSON, so a stray traceback fails the test that reads it."""
        lines = [json.loads(line) for line in self.log_file.read_text().split("\n")[:-1]]
        return [line for line in lines if containing in line["message"]]

    def get(self, path):
        [listening] = eventually(lambda: self.logs("serving metrics"))
        try:
            with _LOCAL.open(f"http://127.0.0.1:{listening['port']}{path}") as reply:
                return reply.status, reply.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, ""

    @property
    def url(self):
        """Of its HTTP API."""
        [listening] = eventually(lambda: self.logs("serving HTTP"))
        return f"http://127.0.0.1:{listening['port']}"

    def ready(self, seconds=60):
        eventually(lambda: self.process.poll() is not None or self.get("/readyz")[0] == 200, seconds)
        assert self.process.poll() is None, self.log_file.read_text()
        return self

    def samples(self):
        return [
            sample for family in text_string_to_metric_families(self.get("/metrics")[1]) for sample in family.samples
        ]

    def metric(self, name, **labels):
        """Summed over the labels that are not given."""
        found = [s.value for s in self.samples() if s.name == name and labels.items() <= s.labels.items()]
        assert found, f"{name} is not exported"
        return sum(found)

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(30) == 0, self.log_file.read_text()

    def kill(self):
        self.process.kill()
        self.process.wait()
