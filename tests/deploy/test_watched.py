"""A real Prometheus, with the real rules, scrapes real workers under `satchel traffic`."""

import json
import math
import re
import subprocess
import sys
import time
import urllib.parse
import urllib.request
from contextlib import suppress
from pathlib import Path

import pytest

from support.broker import free_port
from support.http_api import CAMPAIGN
from support.processes import SATCHEL, eventually, satchel

DEPLOY = Path(__file__).parents[2] / "deploy"
PANELS = json.loads((DEPLOY / "grafana/satchel.json").read_text())["panels"]
QUERIES = {(p["title"], t["legendFormat"]): t["expr"] for p in PANELS for t in p.get("targets", [])}
CALLER = """
import satchel, sys, time
client = satchel.Client("http://" + sys.argv[1], timeout=60, campaign="routing")
while not time.sleep(0.2):
    client.decide([{"actions": []}])
"""
SPEED_UP = 50  # the rules' minutes would be too long to wait for
LOCAL = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def sped_up(rules):
    def shorter(found):
        return f"{int(found[1]) * {'s': 1000, 'm': 60_000}[found[2]] // SPEED_UP}ms"

    return re.sub(r"\b(\d+)([sm])\b", shorter, rules)


class Prometheus:
    def __init__(self, folder, spawn, targets):
        self.address = f"127.0.0.1:{free_port()}"
        scrape_config = {
            "job_name": "satchel",
            "scrape_interval": sped_up("15s"),
            "static_configs": [{"targets": targets}],
        }
        for rules in ("totals.yml", "alerts.yml"):
            (folder / rules).write_text(sped_up((DEPLOY / "rules" / rules).read_text()))
        (folder / "config.yml").write_text(json.dumps({"rule_files": ["*s.yml"], "scrape_configs": [scrape_config]}))
        flags = [f"--config.file={folder}/config.yml", f"--storage.tsdb.path={folder}/tsdb", "--log.level=error"]
        spawn("prometheus", *flags, f"--web.listen-address={self.address}")

    def values(self, query):
        query = query.replace("$campaign", "routing").replace("$__rate_interval", sped_up("1m"))
        with LOCAL.open(f"http://{self.address}/api/v1/query?{urllib.parse.urlencode({'query': query})}") as reply:
            found = [float(series["value"][1]) for series in json.load(reply)["data"]["result"]]
        return [value for value in found if math.isfinite(value)]

    def is_scraping(self):
        with suppress(OSError):
            return self.values("up == 1")

    def shows(self, title, legend):
        return self.values(QUERIES[title, legend])

    def fills_every_panel(self, workers):
        eventually(lambda: self.shows("Serving", "workers") == [workers] and self.values("min(satchel_shards) > 0"))
        empty, deadline = list(QUERIES), time.monotonic() + 60
        while empty := [key for key in empty if not self.shows(*key)]:
            assert time.monotonic() < deadline, f"no data for {empty}"
            time.sleep(0.3)


@pytest.fixture
def spawn():
    started = []

    def spawn(*command, **options):
        started.append(subprocess.Popen(list(map(str, command)), **options))
        return started[-1]

    yield spawn
    for process in started:
        process.kill()
        process.communicate()


def test_every_panel_has_data_and_true_sums_with_one_worker_and_then_two(promtool, spawn, start, tmp_path):
    (folder := tmp_path / "campaigns").mkdir()
    campaign, bus = folder / "campaign.toml", ("--bus", tmp_path / "bus.db")
    for name in ("mistyped", "retired"):
        (folder / f"{name}.toml").write_text(CAMPAIGN.format(name=name, budget=10))
    # A short window closes the rounds that the traffic leaves open when it is stopped.
    text = (DEPLOY / "compose/campaign.toml").read_text()
    campaign.write_text(text.replace('window = "1m"', 'window = "2s"'))
    addresses = [f"127.0.0.1:{free_port()}" for _ in range(2)]
    api = f"127.0.0.1:{free_port()}"
    prometheus = Prometheus(tmp_path, spawn, addresses)
    traffic = spawn(*SATCHEL, "traffic", campaign, *bus, "--rate", 50, stderr=subprocess.PIPE, text=True)
    assert traffic.stderr.readline().startswith("Waiting")
    workers = [start(folder, "--watch", *bus, "--partitions", 2, "--metrics", addresses[0], "--http", api).ready()]
    caller = spawn(sys.executable, "-c", CALLER, api)
    eventually(prometheus.is_scraping)
    prometheus.fills_every_panel(workers=1)
    workers.append(start(folder, "--watch", *bus, "--metrics", addresses[1]).ready())
    prometheus.fills_every_panel(workers=2)
    for worker in workers:
        promtool("check", "metrics", stdin=worker.get("/metrics")[1])
    assert sum(eventually(lambda: prometheus.shows("Action mix", "{{action}}"))) == pytest.approx(1)

    caller.kill()
    traffic.terminate()
    assert traffic.wait(30) == 0
    eventually(lambda: sum(worker.metric("satchel_open_windows") for worker in workers) == 0)

    def agrees_with_the_journal():
        status = json.loads(satchel("status", campaign, *bus, "--json").stdout)
        shares = sorted(status["spent"][resource] / budget for resource, budget in status["budgets"].items())
        spent = sorted(prometheus.shows("Spend against the even pace", "{{resource}} spent"))
        return prometheus.shows("Reward earned", "reward") == [status["reward"]] and spent == pytest.approx(shares)

    assert all(worker.metric("satchel_reward_earned", campaign="routing") > 0 for worker in workers)
    eventually(agrees_with_the_journal)
    assert prometheus.values("sum(satchel_dead_letters_total) + sum(satchel_budget_overruns_total)") == [0]

    def firing(labels):
        return prometheus.values(f'ALERTS{{alertstate="firing",alertname=~"Satchel(FileRefused|NoWorker)",{labels}}}')

    assert len(prometheus.shows("Alerts by campaign", "{{campaign}}")) == 3
    (folder / "retired.toml").unlink()
    eventually(lambda: prometheus.values('campaign:satchel:removed{campaign="retired"}') == [1])
    (folder / "mistyped.toml").write_text("name =")
    eventually(lambda: firing('campaign="mistyped"'))
    assert prometheus.values('ALERTS{alertname=~"Satchel(FileRefused|NoWorker)",campaign!="mistyped"}') == []
