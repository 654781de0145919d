"""Each guide's files are written out, and its commands run, as they stand on the page.

A `toml` or `python` block is a file, named in its first line. The `sh` blocks are the commands. Other blocks, such as
sample output and the tutorial's installation, are left alone.
"""

import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

from support.broker import free_port


def follow(guide, folder, port=8080, **variables):
    page = (Path(__file__).parents[1] / "docs" / guide).read_text().replace(":8080", f":{port}")
    blocks = re.findall(r"```(\w+)\n(.*?)```", page, re.S)
    for kind, text in blocks:
        if kind in ("toml", "python"):
            (folder / text.split()[1]).write_text(text)
    commands = "".join(text for kind, text in blocks if kind == "sh")
    variables |= {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", "SATCHEL_METRICS": "off"}
    with (folder / "printed").open("w") as printed:
        shell = subprocess.Popen(
            ["bash", "-ec", commands], cwd=folder, env=os.environ | variables, stdout=printed, process_group=0
        )
    try:
        assert shell.wait() == 0
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    return (folder / "printed").read_text()


def test_the_tutorial(tmp_path):
    printed = follow("tutorial.md", tmp_path)
    assert '{"id":"r1","action":"large","propensity":0.2' in printed
    assert re.search(r"usd +10 +0 +0\.05 ", printed)
    assert re.search(r"usd +10 +0\.011 +0 ", printed)
    assert printed.count("first: 1,001 of 2,000 rounds") == 2  # before and after the kill
    assert "first: 1,002 of 2,000 rounds" in printed
    assert re.search(r"usd +15 ", printed)
    assert (tmp_path / "report.html").exists()


def wait_until_clear_of_midnight(zone):
    """At midnight in a guide's time zone, its daily amounts renew and the spend returns to 0."""
    while (now := datetime.now(ZoneInfo(zone))).date() != (now + timedelta(seconds=90)).date():
        time.sleep(1)


def test_routing_under_a_daily_bill(broker, tmp_path):
    wait_until_clear_of_midnight("America/New_York")
    printed = follow("how-to/routing.md", tmp_path, SATCHEL_KAFKA=broker.address)
    easy, hard = (map(int, row) for row in re.findall(r"prompts: small (\d+), large (\d+), none (\d+)", printed))
    (_, easy_large, easy_unserved), (_, hard_large, hard_unserved) = easy, hard
    assert hard_large > 3 * easy_large
    assert easy_unserved == hard_unserved == 0
    spent = {key: float(amount) for key, amount in re.findall(r"(\w+): spent ([\d.]+)", printed)}
    assert 9 <= spent["globex"] <= 10
    assert 27 <= sum(spent.values()) <= 30

    served = printed[printed.index("gateway: 20 rounds") :]
    assert re.search(r"decisions: small \d+, large \d+, none 0", served)
    assert re.search(r"usd +60 +0\.\d+", served)
    assert re.search(r"tenants +globex +25 +0\.\d+", served)


def test_taking_events_from_existing_topics(broker, tmp_path):
    printed = follow("how-to/existing-topics.md", tmp_path, SATCHEL_KAFKA=broker.address)
    assert '-> {"id":"q1","cost":{"usd":0.015},"outcome_id":"bills:12","final":"cost"}' in printed
    assert "offers: 100 of 10,000 rounds" in printed
    assert re.search(r"usd +200 +1\.5 +0 ", printed)
    assert "bills: 20 records give 20 outcomes; 0 skipped, 0 refused." in printed


def test_giving_vouchers(tmp_path):
    printed = follow("how-to/promotions.md", tmp_path)
    given = {kind: int(count) for kind, count in re.findall(r"'(\w+)': (\d+)", printed)}
    assert given["hesitant"] > 2 * given["loyal"]
    assert "at most 2 for one customer" in printed
    assert 5400 <= int(re.search(r"spent (\d+) eur; 0 orders", printed)[1]) <= 6000


def test_pacing_ads(tmp_path):
    printed = follow("how-to/ads.md", tmp_path)
    shares = [float(share) for share in re.findall(r"spent ([\d.]+)%", printed)]
    assert len(shares) == 3
    assert all(95 <= share <= 100 for share in shares)
    assert int(re.search(r"(\d+)% of the ads shown suited", printed)[1]) >= 50  # 33 by chance


def test_capping_each_day_and_each_tenant(tmp_path):
    wait_until_clear_of_midnight("UTC")
    printed = follow("how-to/limits.md", tmp_path)
    spent = {key: float(amount) for key, amount in re.findall(r"tenants (\w+): spent ([\d.]+)", printed)}
    assert 90 <= spent["acme"] <= 100
    assert 22.5 <= spent["globex"] <= 25
    assert re.search(r"tenants +acme +250 ", printed)


def test_moving_over_from_vowpal_wabbit(tmp_path):
    printed = follow("how-to/vowpal-wabbit.md", tmp_path)
    logged, robust = (re.findall(rf"{row} +([\d.]+)", printed) for row in ("as logged", "doubly robust"))
    assert [float(new) > float(old) + 0.05 for old, new in zip(logged, robust, strict=True)] == [True, True]
    assert len((tmp_path / "second.dsjson").read_text().splitlines()) == 1000
    assert '"_label_cost":-1.0' in (tmp_path / "back.dsjson").read_text()


def test_adopting_in_steps(tmp_path):
    printed = follow("how-to/adopt.md", tmp_path, port=free_port())
    shadow, tenth, most = printed.split("support: ")[1:]
    assert "shadow mode cannot show a gain" in shadow
    assert "decisions: small 0, large 1,000, none 0" in shadow
    assert "Satchel decides for 10% of the subjects." in tenth
    assert int(re.search(r"spends \d+% less usd \((\d+)% to", most)[1]) >= 25
    assert "Satchel decides for 80% of the subjects." in most
    assert re.search(r"Round r9000 was decided .*\n.*\n  \w+ was expected to earn", most)
    assert re.search(r'"features":\[\{"feature":"prompt","word":null', most)
    assert most.endswith("Applied.\n")
