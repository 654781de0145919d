"""The report, as a browser shows it."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

from satchel.offline.report.timeline import MAX_STEPS, Timeline
from support.campaigns import campaign, contexts
from support.processes import eventually, satchel

HOSTILE = "<script>document.title='ran'</script>"
PROBE = """<script>
const drawn = [...document.querySelectorAll('svg')].filter(svg => svg.getBoundingClientRect().height > 100).length;
const outside = performance.getEntriesByType('resource').length;
document.body.textContent = JSON.stringify({text: document.body.innerText, title: document.title, drawn, outside});
</script>"""


@pytest.fixture
def browser(tmp_path):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("the report is opened in Chromium")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    flags = ["--headless", "--disable-gpu", "--no-first-run", *quiet, f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)

    def render(page):
        """The page's content security policy forbids scripts. It is removed here, so that only escaping is tested."""
        page.write_text(re.sub('<meta http-equiv="Content-Security-Policy"[^>]*>', "", page.read_text()) + PROBE)
        dom = subprocess.run(
            [chromium, *flags, "--dump-dom", page.as_uri()], capture_output=True, text=True, check=True
        )
        return json.loads(html.unescape(re.search("<body>(.*)</body>", dom.stdout, re.S)[1]))

    return render


def test_a_run_becomes_a_page_whose_names_stay_text(browser, start, tmp_path):
    path, flags = tmp_path / "shop.toml", ("--bus", tmp_path / "bus.db")
    path.write_text(
        f'name = "shop"\nperiod = "1d"\nwindow = "1s"\n[budgets]\n"<b>$usd$" = 1e9\n[actions."{HOSTILE}"]\n'
        'cost = {"<b>$usd$" = 1}'
    )
    satchel("send", path, "contexts", *flags, stdin="\n".join(map(json.dumps, contexts(200))).encode())
    assert "no round has closed" in satchel("report", path, *flags, "--out", tmp_path / "report.html").stderr
    service = start(path, *flags).ready()
    eventually(lambda: service.metric("satchel_open_windows") == 0)
    assert satchel("report", path, *flags, "--out", tmp_path / "report.html").returncode == 0
    (tmp_path / "history.jsonl").write_text(satchel("tail", path, "history", *flags).stdout)
    satchel("report", path, tmp_path / "history.jsonl", "--out", tmp_path / "again.html")
    assert (tmp_path / "again.html").read_text() == (tmp_path / "report.html").read_text()

    seen = browser(tmp_path / "report.html")
    assert (seen["title"], seen["drawn"], seen["outside"]) == ("shop", 5, 0)
    for text in (HOSTILE, "<b>$usd$", "200 closed rounds", "Spend", "Reward", "Regret", "Prices", "Actions"):
        assert text in seen["text"]


def test_a_timeline_stays_small_and_no_step_spans_two_periods():
    timeline = Timeline(campaign(horizon=None, period="1d"), by_time=False)
    for number in range(30_000):
        timeline.add(number, number * 7919 % 30_000 * 8.64, "a", 1, {"usd": 1})
    steps = timeline.steps()
    assert len(steps) <= MAX_STEPS + 7
    assert [sum(step.spent["usd"] for start, step in steps if start == day * 86_400) for day in range(3)] == [
        10_000
    ] * 3
