"""The real LiteLLM proxy, started by the commands of its guide, with more model groups and campaigns.

The keys are `sk-legal`, a team with ample money, `sk-interns`, one with little, and `sk-broke`, one with none.
"""

import http.client
import json
import os
import re
import signal
import subprocess
import time
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import pytest
import yaml

from satchel import Client
from support.broker import free_ports
from support.processes import Running, eventually, satchel
from support.provider import SMALL_WINDOW, USD_PER_ITEM, USD_PER_TOKEN

GUIDE = Path(__file__).parents[2] / "docs/how-to/litellm.md"
TEAMS = """
from fastapi import Request
from litellm.proxy._types import UserAPIKeyAuth

async def of_key(request: Request, api_key: str) -> UserAPIKeyAuth:
    return UserAPIKeyAuth(api_key=api_key, team_id=api_key.removeprefix("sk-")[:8])
"""
BOOKS = """
name = "books"
horizon = 1_000_000
must_act = true
default_reward = "unknown"
missing_cost = "reserved"
budgets = { usd = 1_000_000 }
limits.teams = { resource = "usd", per = "team", amount = 1_000_000, amounts = { interns = 0.02, broke = 0 } }
"""
BY_ITEM = {  # by mode, which is also the group's name
    "image_generation": ("openai/painter", {"input_cost_per_image": USD_PER_ITEM}),
    "audio_speech": ("openai/tts-1", {}),  # LiteLLM takes no price of a deployment's own for speech or video
    "audio_transcription": ("openai/scribe", {"input_cost_per_second": USD_PER_ITEM}),
    "video_generation": ("openai/sora-2", {}),
    "rerank": ("cohere/ranker", {"input_cost_per_query": USD_PER_ITEM}),
    "moderation": ("openai/moderator", {"input_cost_per_token": 0, "output_cost_per_token": 0}),
}
MAKERS = ("openai", "anthropic", "gemini", "hosted_vllm")
ACTIONS = [f"{maker}/{model}" for maker in MAKERS for model in ("small", "large")]
ACTIONS += [model for model, _ in BY_ITEM.values()]


def guide_blocks():
    return re.findall(r"```(\w+)\n(.*?)```", GUIDE.read_text(), re.S)


def _extend(config, provider, url, nowhere):
    def add(group, name, prices=None, **info):
        maker, model = name.split("/")
        if prices is None:
            prices = dict(zip(("input_cost_per_token", "output_cost_per_token"), USD_PER_TOKEN[model], strict=True))
            info["max_input_tokens"] = SMALL_WINDOW if model == "small" else 10_000
        base = provider.root if maker in ("anthropic", "cohere") else provider.url
        params = {"model": name, "api_base": base, "api_key": "provider-key", **prices}
        info["id"] = f"{group}-{model}"
        config["model_list"].append({"model_name": group, "litellm_params": params, "model_info": info})

    books = {"url": url, "token": "os.environ/SATCHEL_HTTP_TOKEN", "campaign": "books", "timeout": 20}
    quick = {"timeout": 1, "on_unavailable": "baseline"}
    groups = dict.fromkeys(MAKERS, books) | {
        "private": books | {"on_exhausted": "openai/small", "features": ["prompt_tokens", "team"]},
        **{name: books | {"campaign": name} for name in ("talks", "rated")},
        "batched": books | {"unbooked_calls": ["acreate_batch"]},
        "cut-off": {"url": nowhere, "timeout": 0.1},
        "stand-in": {"url": nowhere, "timeout": 0.1, "fallback": "openai/large"},
        **{f"{maker}-always": books | quick for maker in ("openai", "anthropic", "gemini")},
    }
    for group in (*groups, "plain"):
        maker = next((name for name in MAKERS if group.startswith(name)), "openai")
        for model in ("small", "large"):
            add(group, f"{maker}/{model}")
    add("spare", "openai/spare")
    for mode, (model, prices) in BY_ITEM.items():
        add(mode, model, prices, mode=mode)
    config["callback_settings"]["satchel"] |= groups | dict.fromkeys(BY_ITEM, books)
    config["callback_settings"]["satchel"]["chat"]["timeout"] = 20  # the machine may be busy
    to_spare = [{group: ["spare"]} for group in groups if group.startswith(("openai", "anthropic", "gemini"))]
    config["router_settings"] = {
        "fallbacks": to_spare,
        "content_policy_fallbacks": to_spare,
        "num_retries": 1,
        "disable_cooldowns": True,  # or one test's failures would reach the next
    }
    config["general_settings"] = {"custom_auth": "teams.of_key"}


class Reply(NamedTuple):
    status: int
    text: str
    round_id: str | None

    def json(self):
        return json.loads(self.text)


def _form(fields):
    """A value in bytes is a file, named by its field and a suffix."""
    parts = []
    for name, value in fields.items():
        file = f'; filename="{name}"' if isinstance(value, bytes) else ""
        head = f'--cut\r\nContent-Disposition: form-data; name="{name.partition(".")[0]}"{file}\r\n\r\n'
        parts += head.encode(), value if file else value.encode(), b"\r\n"
    return b"".join(parts) + b"--cut--\r\n"


class Gateway:
    def __init__(self, folder, environment, provider):
        self.folder, self.environment, self.provider = folder, environment, provider
        self.ports = dict(zip(("guide", "proxy", "books", "nowhere"), free_ports(4), strict=True))
        self.urls = {name: f"http://127.0.0.1:{port}" for name, port in self.ports.items()}
        token = environment["SATCHEL_HTTP_TOKEN"]
        self.guide = Client(self.urls["guide"], token, 60)
        self.books, self.rated = (Client(self.urls["books"], token, 60, campaign=name) for name in ("books", "rated"))

    def write_files(self):
        files = {text.split()[1]: text for kind, text in guide_blocks() if kind in ("yaml", "toml")}
        _extend(config := yaml.safe_load(files["proxy.yaml"]), self.provider, self.urls["books"], self.urls["nowhere"])
        near_noon = f'time_zone = "Etc/GMT{time.gmtime().tm_hour - 12:+d}"\n'  # the daily amounts must not renew
        files["chat.toml"] = near_noon + files["chat.toml"].replace('"10m"', '"3s"')
        files["books.toml"] = BOOKS + "".join(f'actions."{name}".max_cost.usd = 1\n' for name in ACTIONS)
        pair = BOOKS + "".join(f'actions."{name}".max_cost.usd = 1\n' for name in ACTIONS[:2])
        files["talks.toml"] = 'episode = "conversation"' + pair.replace('"books"', '"talks"')
        files["rated.toml"] = pair.replace('"books"', '"rated"')
        for name, text in (files | {"proxy.yaml": yaml.safe_dump(config), "teams.py": TEAMS}).items():
            (self.folder / name).write_text(text)

    def start_books(self):
        files = (
            *(self.folder / f"{name}.toml" for name in ("books", "talks", "rated")),
            "--bus",
            self.folder / "books.db",
        )
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("SATCHEL_HTTP_TOKEN", self.environment["SATCHEL_HTTP_TOKEN"])
            self.service = Running(self.folder / "books.log", *files, "--http", f"127.0.0.1:{self.ports['books']}")
        self.service.ready()

    def run(self, command, campaign, *arguments):
        done = satchel(command, self.folder / f"{campaign}.toml", "--bus", self.folder / f"{campaign}.db", *arguments)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def call(self, path, body=None, team="legal", method="POST", headers=None):
        is_form = any(isinstance(value, bytes) for value in (body or {}).values())
        kind = "multipart/form-data; boundary=cut" if is_form else "application/json"
        headers = {"Authorization": f"Bearer sk-{team}", "Content-Type": kind, **(headers or {})}
        with closing(http.client.HTTPConnection("127.0.0.1", self.ports["proxy"], timeout=60)) as connection:
            connection.request(method, path, _form(body) if is_form else body and json.dumps(body), headers)
            reply = connection.getresponse()
            return Reply(reply.status, reply.read().decode(), reply.getheader("x-satchel-decision-id"))

    def chat(self, prompt="Sum up this offer.", model="openai", team="legal", **fields):
        messages = [{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt
        return self.call(
            "/v1/chat/completions", {"model": model, "messages": messages, "max_tokens": 100, **fields}, team
        )

    def ledger(self, team):
        """What the campaign and this team have spent, and what is held."""
        status = self.books.status()
        own = sum(account.spent for account in status.limits if account.key == team)
        return status.spent["usd"], own, status.reserved["usd"]

    @contextmanager
    def booking(self, team="legal", but=()):
        """Checks that the campaign and the team are charged what the provider bills meanwhile, but for these models."""
        before, first, bills = self.ledger(team), len(self.provider.bills), []
        yield bills
        bills += [bill for bill in self.provider.bills[first:] if bill.model not in ("judge", *but)]
        due = sum(bill.usd for bill in bills)
        expected = pytest.approx((before[0] + due, before[1] + due, before[2]), abs=1e-9)
        with suppress(AssertionError):
            eventually(lambda: self.ledger(team) == expected, 20)
        assert self.ledger(team) == expected


def answerer(reply):
    """The model that answered, on any route, or else the status code."""
    if reply.status != 200 or '"error": {' in reply.text or '"error":{' in reply.text:
        return reply.status
    return re.findall(r'"(?:content|text|delta)": ?"(small|large|spare)"', reply.text)[0]


@contextmanager
def running_gateway(folder, environment, provider):
    gateway = Gateway(folder, environment, provider)
    gateway.write_files()
    commands = "".join(text for kind, text in guide_blocks() if kind == "sh")
    variables = environment | {"SATCHEL_PORT": str(gateway.ports["guide"]), "PROXY_PORT": str(gateway.ports["proxy"])}
    with (folder / "printed").open("w") as printed:
        shell = subprocess.Popen(["bash", "-ec", commands], cwd=folder, env=variables, stdout=printed, process_group=0)
    gateway.service = None
    try:
        gateway.start_books()
        assert shell.wait(220) == 0
        with gateway.guide, gateway.books, gateway.rated:
            yield gateway
        assert "error in _PROXY_SatchelPlugin" not in (folder / "proxy.log").read_text()  # LiteLLM only logs these
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
        shell.wait()
        if gateway.service:
            gateway.service.kill()
        print((folder / "proxy.log").read_text()[-5000:])
