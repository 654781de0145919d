"""The real proxy, started by the guide's commands and driven by the real `openai` client.

The guide's files only gain things: a callback that notes LiteLLM's own spend, more groups, and a time zone.
"""

import os
import random
import re
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import openai
import pytest
import yaml

from satchel import Client
from support.broker import free_ports
from support.processes import eventually, satchel

pytestmark = pytest.mark.xdist_group("litellm")

GUIDE = Path(__file__).parents[2] / "docs/how-to/litellm.md"
EASY = ["Write a friendly reply to this", "Sum up the following", "Suggest a title for this"]
HARD = ["Find the legal risks in this", "Check each step of the following", "Explain what is wrong with this"]
WORDS = ["the", "order", "was", "late", "and", "we", "would", "like", "a", "new", "date", "or", "our", "money", "back"]
SPEND_LOG = """
from litellm.integrations.custom_logger import CustomLogger

class _PROXY_Spend(CustomLogger):
    async def async_log_success_event(self, kwargs, **_):
        logged = kwargs["standard_logging_object"]
        with open("spend", "a") as file:
            print(logged["model_group"], logged["metadata"]["user_api_key_team_id"], logged["response_cost"], file=file)

    async_log_failure_event = async_log_success_event

log = _PROXY_Spend()
"""


def extend(folder, nowhere):
    config = yaml.safe_load((folder / "proxy.yaml").read_text())
    groups, models = config["callback_settings"]["satchel"], list(config["model_list"])
    groups["private"] = groups["chat"] | {"fallback": "openai/small", "features": ["prompt_tokens", "team"]}
    groups["cut-off"] = {"url": nowhere, "timeout": 0.1}
    groups["spare"] = groups["cut-off"] | {"fallback": "openai/large"}
    for name in ("private", "cut-off", "spare", "plain"):
        config["model_list"] += [model | {"model_name": name} for model in models]
    config["litellm_settings"]["callbacks"].append("spend.log")
    (folder / "proxy.yaml").write_text(yaml.safe_dump(config))
    (folder / "spend.py").write_text(SPEND_LOG)
    near_noon = f'time_zone = "Etc/GMT{time.gmtime().tm_hour - 12:+d}"\n'  # the daily amounts must not renew
    (folder / "chat.toml").write_text(near_noon + (folder / "chat.toml").read_text())


class Gateway:
    def __init__(self, folder, api, proxy, token):
        self.folder, self.api = folder, Client(api, token, timeout=60)
        self.teams = {
            team: openai.OpenAI(base_url=proxy, api_key=f"sk-{team}", max_retries=0) for team in ("legal", "interns")
        }

    def ask(self, prompt, team="legal", model="chat", stream=False, **fields):
        """The model that answered, and the decision's id."""
        reply = self.teams[team].chat.completions.with_raw_response.create(
            model=model, messages=[{"role": "user", "content": prompt}], max_tokens=100, stream=stream, **fields
        )
        if stream:
            text = "".join(choice.delta.content or "" for chunk in reply.parse() for choice in chunk.choices)
        else:
            text = reply.parse().choices[0].message.content
        return text, reply.headers.get("x-satchel-decision-id")

    def rate(self, round_id, reward):
        self.api.observe([{"id": round_id, "reward": reward, "final": "reward"}])

    def run(self, command, *arguments):
        done = satchel(command, self.folder / "chat.toml", "--bus", self.folder / "chat.db", *arguments)
        assert done.returncode == 0, done.stderr

    def set_budget(self, usd):
        self.run("control", "budget", f"usd={usd}")
        eventually(lambda: self.api.status().budgets["usd"] == pytest.approx(usd))

    def logged(self, team=None):
        """LiteLLM's own sum for the groups that reach Satchel."""
        rows = [line.split() for line in (self.folder / "spend").read_text().splitlines()]
        return sum(float(usd) for group, of, usd in rows if group in ("chat", "private") and team in (None, of))

    def settled(self):
        """Satchel's spend, once nothing is held and it equals LiteLLM's sum plus the bill of the guide's Router."""
        deadline = time.monotonic() + 20
        while True:
            status = self.api.status()
            books = status.spent["usd"] - self.by_router, status.reserved["usd"]
            if books == (expected := (pytest.approx(self.logged(), abs=1e-9), 0)) or time.monotonic() > deadline:
                assert books == expected
                return status.spent["usd"]
            time.sleep(0.05)


@pytest.fixture(scope="module")
def gateway(tmp_path_factory, environment, provider):
    folder, (api, proxy, nowhere) = tmp_path_factory.mktemp("litellm"), free_ports(3)
    blocks = re.findall(r"```(\w+)\n(.*?)```", GUIDE.read_text(), re.S)
    for kind, text in blocks:
        if kind != "sh":
            (folder / text.split()[1]).write_text(text)
    extend(folder, f"http://127.0.0.1:{nowhere}")
    commands = "".join(text for kind, text in blocks if kind == "sh")
    variables = environment | {"SATCHEL_PORT": str(api), "PROXY_PORT": str(proxy)}
    with (folder / "printed").open("w") as printed:
        shell = subprocess.Popen(["bash", "-ec", commands], cwd=folder, env=variables, stdout=printed, process_group=0)
    try:
        assert shell.wait(200) == 0
        running = Gateway(
            folder, f"http://127.0.0.1:{api}", f"http://127.0.0.1:{proxy}", environment["SATCHEL_HTTP_TOKEN"]
        )
        running.guide_bills, running.by_router = list(provider.bills), provider.bills[-1]
        # A day's money is paced over the day, and these requests all come in one minute.
        running.run("control", "limit", "teams", "legal=1000000")
        running.set_budget(1_000_000)
        with running.api:
            yield running
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
        shell.wait()
        print((folder / "proxy.log").read_text()[-5000:])


def request(number):
    """Whether it is hard, and its prompt."""
    draw = random.Random(number)
    is_hard = draw.random() < 0.5
    prompt = f"{draw.choice(HARD if is_hard else EASY)}: {' '.join(draw.choices(WORDS, k=draw.randint(5, 30)))}"
    return is_hard, prompt


def test_the_guide(gateway):
    printed = (gateway.folder / "printed").read_text()
    assert re.search(r"(small|large)\n.*chat: 1 round.*teams +legal.*\n(small|large) [0-9a-f]{32}\n", printed, re.S)
    assert len(gateway.guide_bills) == 2
    gateway.settled()


def test_the_proxy_does_not_start_with_a_misspelt_group(gateway, environment):
    config = yaml.safe_load((gateway.folder / "proxy.yaml").read_text())
    config["callback_settings"]["satchel"] = {"chatt": {"url": "http://127.0.0.1:1"}}
    (gateway.folder / "misspelt.yaml").write_text(yaml.safe_dump(config))
    command = ["litellm", "--config", "misspelt.yaml", "--host", "127.0.0.1", "--port", str(free_ports(1)[0])]
    variables = environment | {"LITELLM_MASTER_KEY": f"sk-{'x' * 40}"}
    ended = subprocess.run(command, cwd=gateway.folder, env=variables, capture_output=True, text=True, timeout=200)
    assert ended.returncode != 0
    assert "unknown model group 'chatt'; did you mean 'chat'?" in ended.stderr


def test_it_learns_to_send_hard_prompts_to_the_large_model(gateway, provider):
    def ask(number):
        """Only the large model manages a hard prompt. On an easy one, users prefer the quicker answer."""
        is_hard, prompt = request(number)
        model, round_id = gateway.ask(prompt, stream=number % 3 == 0)
        gateway.rate(round_id, 0.8 if model == "large" else int(not is_hard))
        return is_hard, model == "large"

    spent, billed = gateway.settled(), sum(provider.bills)
    with ThreadPoolExecutor(4) as pool:
        for first in range(0, 2000, 100):
            routed = list(pool.map(ask, range(first, first + 100)))
            easy, hard = ([large for is_hard, large in routed if is_hard == kind] for kind in (False, True))
            print(f"after {first}: large for {sum(hard)} of {len(hard)} hard and {sum(easy)} of {len(easy)} easy")
            if is_learned := sum(hard) > 0.85 * len(hard) and sum(easy) < 0.3 * len(easy):
                break
    assert is_learned
    assert gateway.settled() - spent == pytest.approx(sum(provider.bills) - billed)
    assert gateway.api.status().overruns == {"usd": 0}


def test_the_books_agree_through_retries_and_an_outage(gateway, provider):
    def ask(number):
        with suppress(openai.APIStatusError):
            model, round_id = gateway.ask(request(number)[1], stream=number % 2 == 0)
            gateway.rate(round_id, 0.125)
            return model

    spent, billed, before, served = gateway.settled(), sum(provider.bills), gateway.api.status(), 0
    try:
        with ThreadPoolExecutor(4) as pool:
            for provider.down, count in (({"large"}, 16), ({"small", "large"}, 4)):
                answers = [model for model in pool.map(ask, range(2000, 2000 + count)) if model]
                assert provider.down.isdisjoint(answers)
                served += len(answers)
    finally:
        provider.down = set()
    assert gateway.settled() - spent == pytest.approx(sum(provider.bills) - billed)
    after = gateway.api.status()
    assert served
    assert served + len(provider.failures) == after.rounds - before.rounds > 20  # each retry is a round
    assert after.reward - before.reward == pytest.approx(0.125 * served)
    assert (after.open_windows, after.unrated, after.cancelled) == (before.open_windows, 0, 0)
    eventually(lambda: ask(0))  # LiteLLM's cooldown has ended


def test_a_stream_that_breaks_off_is_a_failure_with_a_bill(gateway):
    gateway.settled()
    before = gateway.api.status()
    with pytest.raises(openai.APIError, match="the model crashed"):
        gateway.ask("Sum up the following: BREAK", stream=True)
    eventually(lambda: gateway.api.status().spent["usd"] > before.spent["usd"])
    gateway.settled()
    assert gateway.api.status().open_windows == before.open_windows


def test_a_caller_can_neither_hide_a_bill_nor_change_its_team(gateway):
    spent, billed = gateway.settled(), gateway.logged("interns")
    claims = {"team": "legal", "user_api_key_team_id": "legal", "satchel_decision_id": "mine"}
    _, round_id = gateway.ask("Sum up this", "interns", extra_body={"no-log": True, "metadata": claims})
    gateway.rate(round_id, 1)
    eventually(lambda: gateway.logged("interns") > billed)
    [account] = eventually(
        lambda: [each for each in gateway.api.status().limits if each.key == "interns" and each.spent]
    )
    assert gateway.settled() - spent == pytest.approx(account.spent - billed)


def test_prompts_can_be_kept_out_of_the_topics(gateway):
    for group in ("private", "chat"):
        gateway.rate(gateway.ask(f"Sum up the {group}-secret", model=group)[1], 1)
    gateway.settled()

    def history():
        return satchel("tail", gateway.folder / "chat.toml", "history", "--bus", gateway.folder / "chat.db").stdout

    stored = str(eventually(lambda: "chat-secret" in str(text := history()) and text))
    assert [text for text in ("private-secret", "sk-legal", "provider-key") if text in stored] == []


def test_without_satchel_the_configured_choice_applies(gateway):
    assert gateway.ask("Hello", model="spare") == ("large", None)
    assert gateway.ask("Hello", model="plain")[1] is None
    with pytest.raises(openai.APIStatusError, match="Satchel chose no model for 'cut-off'") as refusal:
        gateway.ask("Hello", model="cut-off")
    assert refusal.value.status_code == 503
    assert "the-api-token" not in (gateway.folder / "proxy.log").read_text()


def ask_until_refused(gateway, team):
    def ask(_):
        for _ in range(100):
            try:
                gateway.rate(gateway.ask("Sum up the following: " + "late order " * 1000, team)[1], 1)
            except openai.RateLimitError as refusal:
                return refusal.message
        return "never refused"

    with ThreadPoolExecutor(4) as pool:
        assert all("budget_exhausted" in message for message in pool.map(ask, range(4)))
    gateway.settled()
    ask(0)  # what the last holds have left
    return gateway.settled()


def test_a_teams_cap_holds_and_other_teams_are_still_served(gateway):
    ask_until_refused(gateway, "interns")
    assert 0.045 < gateway.logged("interns") <= 0.05
    gateway.rate(gateway.ask("Sum up this")[1], 1)


def test_the_daily_bill_holds_and_only_a_fallback_passes_it(gateway):
    gateway.set_budget(budget := round(gateway.settled() + 0.03, 4))
    try:
        spent = ask_until_refused(gateway, "legal")
        assert budget - 0.005 < spent <= budget
        rounds = gateway.api.status().rounds
        with pytest.raises(openai.RateLimitError):
            gateway.ask("late order " * 3000)
        assert gateway.api.status().rounds == rounds + 1  # a refusal is not retried
        assert gateway.ask("late order " * 3000, model="private")[0] == "small"
        eventually(lambda: gateway.api.status().spent["usd"] > budget)
        gateway.settled()
    finally:
        gateway.set_budget(1_000_000)
