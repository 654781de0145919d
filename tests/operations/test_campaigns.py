"""Many campaigns in one process, as their files come, change and go."""

import json
import os
import signal
import sqlite3
import time
from contextlib import closing

import pytest

from satchel import Client
from satchel.service.config.access import Access
from satchel.service.config.campaign_files import CampaignFiles, to_serve
from satchel.service.config.settings import SettingsError
from support.http_api import CAMPAIGN, call, connect
from support.processes import eventually, satchel

FLAGS = "satchel_file_refused", "satchel_removed"


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "campaigns").mkdir()
    for name in ("ads", "mail", "shop"):
        put(folder, name)
    return folder


def put(folder, name, budget=100, more=""):
    (folder / f"{name}.toml").write_text(CAMPAIGN.format(name=name, budget=budget) + more)


def reload(service):
    before = len(service.logs("read the campaign files"))
    service.process.send_signal(signal.SIGHUP)
    eventually(lambda: len(service.logs("read the campaign files")) > before)


def ask(service, name, route="decide", **options):
    return call(service.url, f"/v1/campaigns/{name}/{route}", None if route == "status" else {}, **options)


def test_files_are_added_edited_refused_and_removed_one_by_one(folder, start, tmp_path):
    bus = "--bus", tmp_path / "bus.db"
    (folder / "broken.toml").write_text("name = ")
    (folder / ".#ads.toml").write_text("an editor's lock")
    service = start(folder, *bus, "--http", "127.0.0.1:0").ready()
    assert call(service.url, "/v1/campaigns").body == {"campaigns": ["ads", "mail", "shop"]}
    assert [ask(service, name).status for name in ("ads", "mail", "shop", "broken")] == [200, 200, 200, 404]
    assert "/v1/campaigns/NAME/decide" in call(service.url, "/v1/decide", {}).body["error"]
    eventually(lambda: len(service.logs("started the learner")) == 3)
    assert len({line["pid"] for line in service.logs("started the learner")}) == 2

    put(folder, "new")
    put(folder, "ads", budget=7)
    put(folder, "mail", more="[values]\nlate = [0, 1]\n")
    (folder / "copy.toml").write_text(CAMPAIGN.format(name="ads", budget=1))
    (folder / "shop.toml").unlink()
    reload(service)
    assert [ask(service, name).status for name in ("ads", "mail", "new", "shop")] == [200, 200, 200, 404]
    assert ask(service, "ads", "status").body["budgets"] == {"usd": 7}
    causes = {os.path.basename(line["file"]): line["cause"] for line in service.logs("refused a campaign's file")}
    assert "values: cannot change" in causes["mail.toml"]
    assert "is also the name of" in causes["copy.toml"]
    flagged = {(each.name, each.labels["campaign"]) for each in service.samples() if each.value and each.name in FLAGS}
    assert flagged == {*((FLAGS[0], name) for name in ("broken", "copy", "mail")), (FLAGS[1], "shop")}

    put(folder, "shop")
    (folder / "new.toml").rename(folder / "renamed.toml")
    reload(service)
    assert [ask(service, name, "status").body["rounds"] for name in ("new", "shop")] == [1, 1]
    assert [line["campaign"] for line in service.logs("removed a campaign")] == ["shop"]
    service.stop()
    listed = json.loads(satchel("status", *bus, "--json").stdout)
    assert {name: each["rounds"] for name, each in listed.items()} == {"ads": 2, "mail": 2, "new": 1, "shop": 1}
    table = satchel("status", folder, *bus).stdout
    assert "of 100" in table
    assert "broken.toml: no figures" in table
    assert "copy.toml: no figures" in table
    assert "file_refused" in table


def test_a_stray_copy_loses_to_its_original_at_a_start(folder):
    (folder / "mail copy.toml").write_text(CAMPAIGN.format(name="mail", budget=7000))
    chosen, refused = to_serve(CampaignFiles([folder]).read(), {})
    assert [path.name for path in [*chosen, *refused]] == ["ads.toml", "mail.toml", "shop.toml", "mail copy.toml"]


def test_a_lone_campaign_keeps_its_short_routes_beside_a_bad_file(start, tmp_path):
    (folder := tmp_path / "campaigns").mkdir()
    put(folder, "ads")
    service = start(folder, "--bus", tmp_path / "bus.db", "--http", "127.0.0.1:0").ready()
    (folder / "other.toml").write_text("name = ")
    put(folder, "renamed")
    (folder / "renamed.toml").rename(folder / "ads.toml")
    reload(service)
    assert "name: cannot change" in str(service.logs("refused"))
    assert call(service.url, "/v1/status").body["campaign"] == "ads"


def test_a_campaign_that_has_lost_its_journal_stops_alone(folder, start, tmp_path):
    service = start(folder, "--bus", tmp_path / "bus.db", "--http", "127.0.0.1:0").ready()
    assert ask(service, "ads").status == 200
    with closing(sqlite3.connect(tmp_path / "bus.db", timeout=30)) as db, db:
        db.execute("DELETE FROM partitions WHERE topic = 'ads.journal'")
    call(service.url, "/v1/campaigns/ads/outcomes", {"id": "x"})  # brings on a commit
    [failure] = eventually(lambda: service.logs("cannot serve the campaign"))
    assert (failure["campaign"], "no checkpoint is left" in failure["cause"]) == ("ads", True)
    assert [ask(service, name).status for name in ("ads", "mail", "shop")] == [503, 200, 200]
    assert service.metric("satchel_file_refused", campaign="ads") == 1
    assert [service.get(path)[0] for path in ("/readyz", "/healthz")] == [200, 200]


def test_a_token_is_held_to_its_campaigns_and_follows_its_file(folder, start, tmp_path, monkeypatch):
    (tokens := folder / "tokens.toml").write_text('[team]\ntoken = "secret-1"\ncampaigns = ["ads", "later"]\n')
    monkeypatch.setenv("SATCHEL_HTTP_TOKENS_FILE", str(tokens))
    monkeypatch.setenv("SATCHEL_HTTP_TOKEN", "master")
    service = start(folder, "--bus", tmp_path / "bus.db", "--http", "127.0.0.1:0").ready()

    def answers(token):
        return [ask(service, name, token=token).status for name in ("ads", "mail", "later", "unknown")]

    assert answers("secret-1") == [200, 403, 404, 403]
    assert answers("master") == [200, 200, 404, 404]
    assert answers(None) == answers("wrong") == [401] * 4
    assert call(service.url, "/v1/campaigns", token="secret-1").body == {"campaigns": ["ads"]}
    with Client(service.url, "secret-1", campaign="mail") as client, pytest.raises(PermissionError):
        client.status()
    tokens.write_text('[team]\ntoken = "secret-2"\ncampaigns = ["mail"]\n')
    reload(service)
    tokens.write_text("[team]\ntoken = secret-3\n")
    reload(service)
    assert (answers("secret-1")[0], answers("secret-2")[:2]) == (401, [403, 200])
    assert service.logs("refused the file of tokens")
    assert not service.logs("refused a campaign")
    assert "secret-" not in service.log_file.read_text()


@pytest.mark.parametrize(
    "text",
    [
        'secret = ["ads"]',
        '[a]\ntoken = "secret"',
        '[a]\ntoken = "secret"\ncampaigns = "ads"',
        '[a]\ntoken = " "\ncampaigns = []',
        '[a]\ntoken = "secret"\ncampaigns = []\n[b]\ntoken = "secret"\ncampaigns = []',
        "[a]\nsecret",
    ],
)
def test_a_bad_file_of_tokens_is_refused_without_showing_one(text, tmp_path):
    (path := tmp_path / "tokens.toml").write_text(text)
    with pytest.raises(SettingsError, match="http_tokens_file") as caught:
        Access(None, path)
    assert "secret" not in str(caught.value)


def test_a_worker_fails_readiness_first_and_answers_while_it_drains(folder, start, tmp_path):
    flags = "--http", "127.0.0.1:0", "--drain", "2s", "--keep-alive", "0.5s"
    service = start(folder / "ads.toml", "--bus", tmp_path / "bus.db", *flags).ready()
    with connect(service.url) as idle:
        idle.sendall(b"GET /v1/campaigns HTTP/1.1\r\nHost: x\r\n\r\n")
        idle.settimeout(30)
        assert b"200 OK" in idle.makefile("rb").read()  # it returns once the server closes the connection
    began = time.monotonic()
    service.process.send_signal(signal.SIGTERM)
    eventually(lambda: service.get("/readyz")[0] == 503)
    reply = call(service.url, "/v1/decide", {})
    assert (reply.status, reply.headers["Connection"], service.get("/healthz")[0]) == (200, "close", 200)
    service.stop()
    assert time.monotonic() - began >= 2
    assert service.logs("stopped")[-1]["rounds"] == 1
