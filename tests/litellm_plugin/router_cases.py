"""Checks of the plug-in in a real Router. test_router.py runs this script in LiteLLM's environment."""

import asyncio
import logging
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import litellm

from satchel import AsyncClient
from satchel.litellm import Plugin, group
from satchel.litellm.request import context_of
from satchel.litellm.settings import GroupSettings

ADDRESS, TOKEN = sys.argv[1], os.environ["SATCHEL_HTTP_TOKEN"]
CAMPAIGN = """
name = "router"
horizon = 1000
must_act = true
missing_cost = "reserved"
actions = { "openai/small".max_cost.usd = 0.01, "openai/large".max_cost.usd = 0.02, "openai/down" = {} }
budgets = { usd = 1000 }
limits.teams = { resource = "usd", per = "team", amount = 1000 }
"""
HELLO = [{"role": "user", "content": "Hello there"}]
BILL = 9 * 1e-6 + 71 * 2e-6  # the small model's, for HELLO
api = AsyncClient(f"http://{ADDRESS}", TOKEN, timeout=60)
logged = []
logging.getLogger("satchel").addFilter(lambda record: logged.append(record.getMessage()) or True)


def deployment(name, model="small", **params):
    provider = {"api_base": os.environ["PROVIDER_URL"], "api_key": "key"}
    prices = {"input_cost_per_token": 1e-6, "output_cost_per_token": 2e-6, "max_tokens": 100}
    params = {"model": f"openai/{model}", **provider, **prices, **params}
    return {"model_name": name, "litellm_params": params, "model_info": {"id": f"{name}-{model}"}}


@contextmanager
def raises(kind, text):
    try:
        yield
    except kind as error:
        message = str(error)
    else:
        message = "nothing was raised"
    assert text in message, message
    assert TOKEN not in message


async def grows(before, usd=0, **counts):
    """Waits until nothing is held, and the spend and these counts have grown by so much."""
    deadline = time.monotonic() + 30
    while True:
        now = await api.status()
        grown = {name: getattr(now, name) - getattr(before, name) for name in counts}
        found = round(now.spent["usd"] - before.spent["usd"], 9), now.reserved["usd"], grown
        if found == (round(usd, 9), 0, counts):
            return
        assert time.monotonic() < deadline, (found, usd, counts)
        await asyncio.sleep(0.05)


def bad_settings_are_named():
    with raises(ValueError, "satchel.chat.fall_back: Extra inputs"):
        Plugin({"chat": {"url": "http://127.0.0.1", "fall_back": "small"}})
    with raises(ValueError, "under each model group's name"):
        Plugin({"url": "http://127.0.0.1", "token": TOKEN})
    with raises(ValueError, "the environment variable NO_SUCH_NAME is not set"):
        Plugin({"chat": {"url": "os.environ/NO_SUCH_NAME"}})
    with raises(ValueError, "needs callback_settings.satchel"):
        from satchel.litellm import plugin  # noqa: F401


def bounds_follow_the_prices_and_the_request():
    def context(model, messages=HELLO, **request):
        return context_of(GroupSettings(url=""), [{"litellm_params": {"model": model}}], messages, request)

    def bound(**request):
        return context("openai/gpt-4o", **request)["actions"][0]["max_cost"]["usd"]

    listed = litellm.model_cost["gpt-4o"]
    prompt, token = 14 * listed["input_cost_per_token"], listed["output_cost_per_token"]  # HELLO has 9 tokens
    assert abs(bound(max_tokens=10) - (prompt + 10 * token)) < 1e-12
    assert abs(bound(max_completion_tokens="10", n=3) - (prompt + 30 * token)) < 1e-12
    assert abs(bound(max_tokens=-1) - (prompt + listed["max_output_tokens"] * token)) < 1e-12
    assert bound(max_tokens=10, tools=[{"type": "function", "function": {"name": "look"}}]) > bound(max_tokens=10)
    assert context("openai/unheard-of", max_tokens=10)["actions"] == ["openai/unheard-of"]
    parts = [{"type": "text", "text": "a" * 2000 + "b" * 50 + "c" * 1999 + "\ud800"}, {"type": "novel"}]
    messages = [*HELLO, {"role": "user", "content": parts}, {"role": "assistant", "content": None}]
    assert context("openai/gpt-4o", messages)["features"]["prompt"] == "a" * 2000 + "c" * 1999 + "?"


async def calls_that_would_skip_the_budgets_are_refused(router):
    before = await api.status()
    with raises(litellm.BadRequestError, "Satchel was not asked"):
        await asyncio.to_thread(router.completion, "chat", HELLO)
    with raises(litellm.BadRequestError, "Satchel was not asked"):
        await router.acompletion("chat-small", HELLO)
    await asyncio.to_thread(router.completion, "plain", HELLO)
    await router.acompletion("alias", HELLO)
    await grows(before, BILL, rounds=1)


async def requests_may_share_their_metadata(router):
    before, metadata = await api.status(), {"team": "shared"}
    await asyncio.gather(*(router.acompletion(name, HELLO, metadata=metadata) for name in ["chat", "plain"] * 10))
    await grows(before, 10 * BILL, rounds=10, outcomes=10)
    assert [round(each.spent / BILL) for each in (await api.status()).limits if each.key == "shared"] == [10]


async def a_fallback_to_another_group_is_not_charged(router):
    before, metadata = await api.status(), {}
    await router.acompletion("failing", HELLO, metadata=metadata, fallbacks=[{"failing": ["plain"]}])
    await grows(before, rounds=1, reward=0.25, open_windows=0)
    assert "satchel_decision_id" not in metadata


async def a_cached_answer_cancels_its_round(_):
    before, router = await api.status(), litellm.Router([deployment("chat")], cache_responses=True)
    await router.acompletion("chat", HELLO)
    await grows(before, BILL, rounds=1)
    await router.acompletion("chat", HELLO)
    await grows(before, BILL, rounds=2, cancelled=1)
    litellm.cache = None


async def a_request_that_is_dropped_after_the_decision_cancels_its_round(_):
    before, usual = await api.status(), group.START_SECONDS
    router = litellm.Router([deployment("chat", tags=["a"])], enable_tag_filtering=True, num_retries=0)
    group.START_SECONDS = 0.1
    with raises(Exception, "tag"):
        await router.acompletion("chat", HELLO, metadata={"tags": ["b"]})
    await grows(before, rounds=1, cancelled=1)
    group.START_SECONDS = usual


async def a_model_with_no_price_is_charged_its_max_cost_and_a_free_one_nothing(_):
    for price, usd in ((None, 0.02), (0, 0)):
        before = await api.status()
        model = deployment("chat", "large", input_cost_per_token=price, output_cost_per_token=price, max_tokens=None)
        await litellm.Router([model | {"model_info": {"id": f"costs-{price}"}}]).acompletion("chat", HELLO)
        await grows(before, usd, rounds=1, outcomes=1)
    assert sum("no cost for 'openai/large'" in each for each in logged) == 1


async def a_model_that_the_campaign_lacks_is_left_out(_):
    before, router = await api.status(), litellm.Router([deployment("chat", "medium"), deployment("chat")])
    for _ in range(3):
        await router.acompletion("chat", HELLO)
    await grows(before, 3 * BILL, rounds=3)
    assert sum("has no action 'openai/medium'" in each for each in logged) == 1


async def a_group_that_is_not_routed_is_named_until_one_is(router):
    await router.acompletion("plain", HELLO)
    assert "Satchel does not route the model group 'plain', only chat, failing, locked" in logged


async def a_timeout_is_a_failure_with_a_warning(router):
    before = await api.status()
    with raises(litellm.Timeout, ""):
        await router.acompletion("chat", [{"role": "user", "content": "SLOW"}], timeout=0.2)
    await grows(before, rounds=1, reward=0.25)
    assert any("timed out" in each for each in logged)


async def a_wrong_token_is_a_refusal(router):
    with raises(litellm.ServiceUnavailableError, "Satchel chose no model for 'locked'"):
        await router.acompletion("locked", HELLO)


async def a_bill_waits_for_satchel_to_come_back(router):
    before = await api.status()
    stream = await router.acompletion("chat", HELLO, stream=True)
    services[-1].kill()
    assert [chunk async for chunk in stream]
    await asyncio.sleep(SETTINGS["timeout"] + 0.5)  # longer than the client's own retries
    start_service()
    await grows(before, BILL, rounds=1)


SETTINGS = {"url": f"http://{ADDRESS}", "token": TOKEN, "timeout": 5, "failure_reward": 0.25}
services = []


def start_service():
    services.append(subprocess.Popen(["satchel", "run", "router.toml", "--bus", "router.db", "--http", ADDRESS]))


async def main():
    Path("router.toml").write_text(CAMPAIGN)
    start_service()
    bad_settings_are_named()
    bounds_follow_the_prices_and_the_request()
    plugin = Plugin({"chat": SETTINGS, "failing": SETTINGS, "locked": SETTINGS | {"token": "wrong"}})
    litellm.callbacks.append(plugin)
    models = [deployment("chat"), deployment("plain"), deployment("locked"), deployment("failing", "down")]
    router = litellm.Router(models, num_retries=0, model_group_alias={"alias": "chat"})
    for case in (
        a_group_that_is_not_routed_is_named_until_one_is,
        calls_that_would_skip_the_budgets_are_refused,
        requests_may_share_their_metadata,
        a_fallback_to_another_group_is_not_charged,
        a_wrong_token_is_a_refusal,
        a_bill_waits_for_satchel_to_come_back,
        a_request_that_is_dropped_after_the_decision_cancels_its_round,
        a_model_with_no_price_is_charged_its_max_cost_and_a_free_one_nothing,
        a_model_that_the_campaign_lacks_is_left_out,
        a_timeout_is_a_failure_with_a_warning,
        a_cached_answer_cancels_its_round,
    ):
        await case(router)
        print("passed:", case.__name__, flush=True)
    await plugin.close()
    await api.close()


if __name__ == "__main__":
    try:
        asyncio.run(main())
    finally:
        for service in services:
            service.kill()
            service.wait()
