"""Every shell block of the README and the docs is run, here or by a test of its whole page, or has a reason why not.

The blocks here stand alone on their pages, so the test supplies the files and the history that they speak of. It puts
its own addresses in place of the page's, and stops a `satchel run` in the foreground once that is ready.
"""

import json
import os
import re
import signal
import subprocess
import sys
import textwrap
from contextlib import suppress
from pathlib import Path

from confluent_kafka import admin

from support.broker import PASSWORD, USER, free_ports
from support.files import write
from support.processes import eventually, satchel

ROOT = Path(__file__).resolve().parents[1]
NOT_RUN = {  # by how the block starts
    "make demo": "`make test` is this run, and other tests run `satchel demo`",
    "python3 -m venv": "it installs Satchel from a package index, as `make test` has done",
    "export SATCHEL_SASL_MECHANISM=oauthbearer": "needs an identity provider; test_sign_in.py has one on loopback",
    "pip install '.[msk]'": "needs an MSK cluster",
    "docker ": "needs a Docker engine",
    "kubectl ": "needs a Kubernetes cluster",
}
ON_FILES = ["README.md", "docs/how-to/http.md", "docs/how-to/simulate.md"]
ON_A_HISTORY = [
    "docs/how-to/deploy.md",
    "docs/how-to/logs.md",
    "docs/how-to/replay.md",
    "docs/reference/commands.md",
    "docs/reference/events.md",
    "docs/how-to/control.md",
]
ON_NEW_TOPICS = ["docs/how-to/scaling.md", "docs/how-to/security.md"]
UNTIL_READY = """
until_ready() {
  SATCHEL_METRICS=$READY "$@" &
  until curl -fs "$READY/readyz"; do kill -0 $!; sleep 0.2; done
  kill $! && wait $!
}
"""


def blocks(page):
    found = re.findall(r"^ *```(sh|bash|shell|console)\n(.*?)^ *```", (ROOT / page).read_text(), re.S | re.M)
    return [(kind, textwrap.dedent(text)) for kind, text in found]


def test_no_shell_block_is_left_out():
    """A test of a whole page names it, and runs its `sh` blocks with `follow` or with a shell of its own."""
    tests = [file.read_text() for file in (ROOT / "tests").rglob("*.py") if file.name != Path(__file__).name]
    runners = "".join(text for text in tests if re.search(r'follow\(|"bash"', text))
    followed = {f"docs/{page}" for page in re.findall(r'"(?:docs/)?([\w/-]+\.md)"', runners)}
    pages = ["README.md", *(str(page.relative_to(ROOT)) for page in (ROOT / "docs").rglob("*.md"))]
    left = [
        (page, text)
        for page in set(pages) - {*ON_FILES, *ON_A_HISTORY, *ON_NEW_TOPICS}
        for kind, text in blocks(page)
        if not (page in followed and kind == "sh") and not text.startswith(tuple(NOT_RUN))
    ]
    assert left == []
    assert all(any(text.startswith(start) for page in pages for _, text in blocks(page)) for start in NOT_RUN)


def shell(script, folder, **variables):
    variables |= {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", "SATCHEL_METRICS": "off"}
    variables |= {"READY": f"127.0.0.1:{free_ports(1)[0]}", "no_proxy": "127.0.0.1"}
    script = UNTIL_READY + re.sub(r"^(satchel run [^&\n]*)$", r"until_ready \1", script, flags=re.M)
    with (folder / "printed").open("w") as printed:
        process = subprocess.Popen(
            ["bash", "-ec", script], cwd=folder, env=os.environ | variables, stdout=printed, process_group=0
        )
    try:
        assert process.wait() == 0, script
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    return (folder / "printed").read_text()


def run_page(page, folder, places, **variables):
    script = "".join(text for _, text in blocks(page) if not text.startswith(tuple(NOT_RUN)))
    for printed, own in places.items():
        script = script.replace(printed, own)
    return shell(script, folder, **variables)


def write_campaign(path, name):
    satchel("init", path.with_stem(name))
    path.with_stem(name).rename(path)


def test_the_blocks_that_need_no_broker(tmp_path):
    rows = [{"hard": n % 2, "reward_a": 1 - n % 2, "reward_b": 1, "cost_b": 0.01} for n in range(100)]
    printed = {}
    for page in ON_FILES:
        (folder := tmp_path / Path(page).stem).mkdir()
        write(folder / "requests.csv", rows)
        address = f"127.0.0.1:{free_ports(1)[0]}"
        for text, file in re.findall(r"```python\n(# (\w+\.py)\n.*?)```", (ROOT / page).read_text(), re.S):
            (folder / file).write_text(text.replace("127.0.0.1:8080", address))
        printed[page] = run_page(page, folder, {"127.0.0.1:8080": address})
    assert len(list(tmp_path.glob("*/report.html"))) == 2
    assert re.search(r'"id": ?"r1", ?"action"', printed["README.md"])


def test_the_blocks_that_work_on_a_history(broker, name, tmp_path):
    write_campaign(tmp_path / "routing.toml", name)
    rounds = [{"x": n, "action": ["small", "large"][n % 2], "propensity": 0.5, "reward": n % 2} for n in range(40)]
    write(tmp_path / "last-month.csv.gz", rounds)
    write(tmp_path / "clicks.csv", [{"item_id": n % 2, "click": n % 2, "propensity_score": 0.5} for n in range(40)])
    event = {"_label_cost": -1, "_label_probability": 0.5, "_labelIndex": 0, "c": {"_multi": [{}, {}]}}
    (tmp_path / "personalizer.json").write_text(json.dumps(event))
    write(tmp_path / "contexts.jsonl", [{"id": n, "features": {"x": n}} for n in range(40)])
    write(tmp_path / "outcomes.jsonl", [{"id": n, "reward": 1, "final": True} for n in range(40)])
    history = """
        satchel run routing.toml --bus routing.db &
        satchel run routing.toml --kafka $KAFKA &
        satchel traffic routing.toml --kafka $KAFKA --rate 200 --rounds 60
        satchel tail routing.toml history --kafka $KAFKA > history.jsonl
        kill $! && wait $!
    """
    # The worker on the embedded bus stays, for the traffic of the first page.
    first = textwrap.dedent(history) + "".join(
        t for _, t in blocks(ON_A_HISTORY[0]) if not t.startswith(tuple(NOT_RUN))
    )
    shell(first.replace("--rate 50 --rounds 10000", "--rate 200 --rounds 60"), tmp_path, KAFKA=broker.address)
    places = {"broker:9092": broker.address, "localhost:9092": broker.address}
    for page in ON_A_HISTORY[1:]:
        names_no_bus = page.endswith(("events.md", "control.md"))
        run_page(page, tmp_path, places, **({"SATCHEL_KAFKA": broker.address} if names_no_bus else {}))
    assert all((tmp_path / made).stat().st_size for made in ("history.parquet", "monday.satchel", "report.html"))

    (tmp_path / "start.satchel").unlink()
    (tmp_path / "routing.toml").rename(tmp_path / "old.toml")
    for file in ("routing", "new"):
        write_campaign(tmp_path / f"{file}.toml", f"{name}-{file}")
    run_page(ON_NEW_TOPICS[0], tmp_path, places)


def test_the_block_that_signs_in(broker, name, tmp_path):
    write_campaign(tmp_path / "routing.toml", name)
    (tmp_path / "password").write_text(PASSWORD)
    (tmp_path / "ca.pem").write_bytes((broker.folder / "ca.pem").read_bytes())
    kinds = {"topic": name, "group": f"satchel.{name}", "transactional_id": f"satchel.{name}"}
    rights = [
        admin.AclBinding(kind, own, "prefixed", f"User:{USER}", "*", "all", "allow") for kind, own in kinds.items()
    ]
    client = admin.AdminClient({"bootstrap.servers": broker.address})
    for created in client.create_acls(rights).values():
        created.result()
    every = admin.AclBindingFilter("any", None, "any", None, None, "any", "any")
    eventually(lambda: set(rights) <= set(client.describe_acls(every).result()))
    run_page(
        ON_NEW_TOPICS[1], tmp_path, {"broker:9093": broker.addresses["SASL_SSL"], "/run/secrets/kafka": "password"}
    )
