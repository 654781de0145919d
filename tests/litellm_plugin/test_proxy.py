"""The guide, and what callers of the real proxy notice of the plug-in."""

import json
import random
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor

import openai
import pytest
import yaml

from support.broker import free_port
from support.gateway import answerer
from support.processes import eventually, satchel

pytestmark = pytest.mark.xdist_group("litellm")

EASY = ["Write a friendly reply to this", "Sum up the following", "Suggest a title for this"]
HARD = ["Find the legal risks in this", "Check each step of the following", "Explain what is wrong with this"]
WORDS = ["the", "order", "was", "late", "and", "we", "would", "like", "a", "new", "date", "or", "our", "money", "back"]


def history(gateway, campaign):
    printed = satchel(
        "tail", gateway.folder / f"{campaign}.toml", "history", "--bus", gateway.folder / f"{campaign}.db"
    )
    return printed.stdout


def test_the_guide_goes_through_shadow_mode_to_a_saving(gateway, provider):
    served = [bill for bill in provider.bills if bill.prompt.startswith("Write a friendly note")]
    assert [bill.model for bill in served[:20]] == ["large"] * 20
    assert "chat: 20 rounds" in (gateway.folder / "printed").read_text()
    status = eventually(lambda: (now := gateway.guide.status()).open_windows == 0 and now)
    spent = sum(group.spent["usd"] for group in status.rollout.groups.values())
    assert spent == pytest.approx(sum(bill.usd for bill in served), abs=1e-9)
    judged = sum("Write a friendly note" in messages[-1]["content"] for messages in provider.judged)
    assert 0.35 * len(served) < judged < 0.65 * len(served)
    assert judged / 2 < status.rated <= judged  # on a busy machine, some scores miss the shortened window
    print(printed := gateway.run("status", "chat"))
    assert re.search(r"spends \d+% less usd \(\d+% to \d+%\)", printed)


def test_in_shadow_mode_callers_get_what_litellm_alone_gives(gateway, provider):
    gateway.run("control", "chat", "share", "0")
    eventually(lambda: gateway.guide.status().share == 0)
    assert {answerer(gateway.chat(f"Sum up {number}", "chat", "broke")) for number in range(8)} == {"large"}
    batch = {"input_file_id": "f", "endpoint": "/v1/responses", "completion_window": "24h", "model": "chat"}
    assert gateway.call("/v1/batches", batch).status == 200
    assert provider.batches.pop() == "batches"
    assert "Such calls are refused once the share is above 0" in (gateway.folder / "proxy.log").read_text()


def test_the_proxy_does_not_start_with_a_misspelt_group(gateway):
    config = yaml.safe_load((gateway.folder / "proxy.yaml").read_text())
    config["callback_settings"]["satchel"] = {"chatt": {"url": gateway.urls["nowhere"]}}
    (gateway.folder / "misspelt.yaml").write_text(yaml.safe_dump(config))
    command = ["litellm", "--config", "misspelt.yaml", "--host", "127.0.0.1", "--port", str(free_port())]
    variables = gateway.environment | {"LITELLM_MASTER_KEY": f"sk-{'x' * 40}"}
    ended = subprocess.run(command, cwd=gateway.folder, env=variables, capture_output=True, text=True, timeout=200)
    assert ended.returncode != 0
    assert "unknown model group 'chatt'; did you mean 'chat'?" in ended.stderr


@pytest.mark.parametrize("stream", [False, True])
def test_openais_client_gets_an_id_with_which_to_rate(gateway, stream):
    client, before = openai.OpenAI(base_url=gateway.urls["proxy"], api_key="sk-legal"), gateway.books.status()
    with gateway.booking():
        reply = client.chat.completions.with_raw_response.create(
            model="openai", messages=[{"role": "user", "content": "Hi"}], max_tokens=100, stream=stream
        )
        assert list(reply.parse())
    gateway.books.observe([{"id": reply.headers["x-satchel-decision-id"], "reward": 0.5, "final": "reward"}])
    eventually(lambda: gateway.books.status().reward == before.reward + 0.5)


def test_what_satchel_has_learned_of_prompts_decides_the_model(gateway):
    def request(number):
        is_hard = (draw := random.Random(number)).random() < 0.5
        words = " ".join(draw.choices(WORDS, k=draw.randint(5, 30)))
        return is_hard, f"{draw.choice(HARD if is_hard else EASY)}: {words}"

    # Only the large model manages a hard prompt. On an easy one, users prefer the quicker answer.
    def teach(first):
        contexts, outcomes, before = [], [], gateway.rated.status().policy
        for number, model in enumerate(["small", "large"] * 400, first):
            is_hard, prompt = request(number)
            contexts.append({"id": number, "features": {"prompt": prompt}, "actions": [f"openai/{model}"]})
            reward = 0.8 if model == "large" else 1 - is_hard
            outcomes.append({"id": number, "reward": reward, "cost": {"usd": 0.001}, "final": True})
        gateway.rated.decide(contexts)
        gateway.rated.observe(outcomes)
        eventually(lambda: gateway.rated.status().policy > before)

    def chance(prompt, model):
        return gateway.rated.explain({"features": {"prompt": prompt}})["actions"][f"openai/{model}"]["probability"]

    for first in (2000, 3000):  # the first policy may come before the learner has read much
        teach(first)
    probes = list(map(request, range(10)))
    eventually(lambda: min(chance(prompt, "large" if is_hard else "small") for is_hard, prompt in probes) > 0.8)
    asked = list(map(request, range(1000, 1030)))
    served = [answerer(gateway.chat(prompt, "rated")) for _, prompt in asked]
    assert sum((model == "large") == is_hard for model, (is_hard, _) in zip(served, asked, strict=True)) >= 25
    assert gateway.rated.status().overruns == {"usd": 0}


def test_a_long_prompt_goes_to_a_model_whose_window_holds_it(gateway, provider):
    refusals = len(provider.refusals)
    with gateway.booking():
        assert {answerer(gateway.chat("late order " * 600)) for _ in range(8)} == {"large"}
    assert len(provider.refusals) == refusals


def test_a_chain_of_responses_stays_with_the_model_that_stores_it(gateway, provider):
    refusals, body = len(provider.refusals), {"model": "openai", "input": "Go on.", "max_output_tokens": 100}
    with gateway.booking():
        replies = [gateway.call("/v1/responses", body)]
        for _ in range(8):
            replies.append(gateway.call("/v1/responses", body | {"previous_response_id": replies[-1].json()["id"]}))
    assert (len(set(map(answerer, replies))), len(provider.refusals)) == (1, refusals)


@pytest.mark.parametrize("link", ["session", "turns"])
def test_a_conversation_keeps_its_model(gateway, link):
    """The conversations are interleaved, and all open with the same words."""
    talks = [[] for _ in range(12)]
    for turn in range(4):
        for number, talk in enumerate(talks):
            talk.append({"role": "user", "content": f"Tell me more of {number}" if turn else "Hello"})
            if link == "session":
                reply = gateway.chat(talk[-1:], "talks", metadata={"session_id": f"talk-{number}"})
            else:
                reply = gateway.chat(talk, "talks")
            talk.append({"role": "assistant", "content": answerer(reply)})
    served = {frozenset(turn["content"] for turn in talk[1::2]) for talk in talks}
    assert served == {frozenset(["small"]), frozenset(["large"])}


def test_a_conversation_goes_on_after_a_refusal_and_outgrows_a_window(gateway):
    session = {"metadata": {"session_id": "growing"}}
    assert gateway.chat("Hello", "talks", max_tokens=1e13, **session).status == 429
    assert answerer(gateway.chat("Hello", "talks", **session)) in ("small", "large")
    for prompt in ("late order " * 600, "Thank you", "Goodbye"):
        assert answerer(gateway.chat(prompt, "talks", **session)) == "large"


def test_a_retry_is_a_round_of_its_own_and_goes_to_another_model(gateway):
    before = gateway.books.status()
    with gateway.booking():
        assert answerer(gateway.chat("FLAKY, just once")) in ("small", "large")
    after = gateway.books.status()
    assert [after.decisions[name] - before.decisions[name] for name in ("openai/small", "openai/large")] == [1, 1]


def test_a_stream_that_breaks_off_is_booked_at_what_litellm_bills_for_the_part(gateway):
    spent, _, held = gateway.ledger("legal")
    assert "the model crashed" in gateway.chat("Sum up the following: BREAK", stream=True).text
    eventually(lambda: (now := gateway.ledger("legal"))[0] > spent and now[2] == held)
    assert gateway.ledger("legal")[0] - spent < 0.002  # a whole answer of the large model costs more


@pytest.mark.parametrize("notes", ["metadata", "litellm_metadata"])
def test_a_caller_can_neither_hide_a_bill_nor_change_its_team(gateway, notes):
    claims = {"team": "legal", "user_api_key_team_id": "legal", "user_api_key_auth": {"team_id": "legal"}}
    with gateway.booking("others") as bills:
        for stream in (False, True):
            gateway.chat(team="others", stream=stream, **{"no-log": True, notes: claims})
    assert len(bills) == 2


def test_prompts_can_be_kept_out_of_the_topics(gateway):
    with gateway.booking():
        replies = [gateway.chat(f"Sum up the {group}-secret", group) for group in ("private", "openai")]
    gateway.books.observe([{"id": reply.round_id, "reward": 1, "final": "reward"} for reply in replies])
    stored = eventually(lambda: "openai-secret" in (text := history(gateway, "books")) and text)
    assert replies[0].round_id in stored
    assert [text for text in ("private-secret", "sk-legal", "provider-key") if text in stored] == []


def test_without_satchel_the_configured_choice_applies(gateway):
    reply = gateway.chat(model="stand-in")
    assert (answerer(reply), reply.round_id, gateway.chat(model="plain").round_id) == ("large", None, None)
    assert answerer(gateway.chat(model="stand-in", max_tokens=10**400)) == "large"
    for _ in range(3):
        refusal = gateway.chat(model="cut-off")
        assert (refusal.status, "Satchel chose no model for 'cut-off'" in refusal.text) == (503, True)
    gateway.chat(model="cut-off")
    logged = (gateway.folder / "proxy.log").read_text()
    assert "calls fail at once" in logged
    assert gateway.environment["SATCHEL_HTTP_TOKEN"] not in logged


def test_a_teams_cap_holds_and_only_on_exhausted_passes_it(gateway):
    def ask_until_refused(_):
        while (reply := gateway.chat("late order " * 400, team="interns")).status == 200:
            pass
        return json.loads(reply.text)["error"]["message"]

    with gateway.booking("interns"), ThreadPoolExecutor(3) as pool:
        assert all("budget_exhausted" in message for message in pool.map(ask_until_refused, range(3)))
    with gateway.booking("interns"):
        ask_until_refused(0)  # what the last holds have left
    assert 0.018 < gateway.ledger("interns")[1] <= 0.02
    with gateway.booking("interns"):
        assert {answerer(gateway.chat("late order " * 400, "private", "interns")) for _ in range(3)} == {"small"}
    assert gateway.ledger("interns")[1] > 0.02
    rounds = gateway.books.status().rounds
    assert gateway.chat(team="interns", max_tokens=1e30).status == 429
    assert gateway.books.status().rounds == rounds + 1  # a refusal is not retried
