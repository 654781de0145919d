"""The largest bill that a request can have at a deployment, from LiteLLM's prices."""

import math
import re
from collections.abc import Mapping
from typing import Any

import litellm

from satchel.contract.amounts import MAX_AMOUNT
from satchel.litellm.common import Fields
from satchel.litellm.content import Size

TOKEN_MARGIN = 1.5  # a provider's own tokenizer and chat template can count more than the one used here
_OUTPUT_CAPS = ("max_completion_tokens", "max_tokens", "max_output_tokens", "maxOutputTokens")
_ANSWER_COUNTS = ("n", "best_of", "candidateCount", "candidate_count")
_BY_TEXT_TOKENS = ("chat", "completion", "responses", "embedding")  # the modes whose bills have a bound
# The conditions that follow a price's name, as in input_cost_per_token_above_200k_tokens_priority
_CONDITIONS = re.compile(r"(?P<hour>_above_1hr)?(?:_above_(?P<thousands>\d+)k_tokens)?(?:_(?P<tier>[a-z]+))?")


def model_of(deployment: Fields) -> str:
    return str(deployment["litellm_params"]["model"])


def facts_of(deployment: Fields) -> Fields:
    """Its prices, limits and abilities: its own, and otherwise those of LiteLLM's table."""
    own = _given(deployment.get("model_info") or {}) | _given(deployment["litellm_params"])
    try:
        listed = _given(litellm.get_model_info(own.get("base_model") or model_of(deployment)))
    except Exception:  # it raises a plain Exception for a model that is not in its table
        listed = {}
    if not (listed.get("input_cost_per_token") or listed.get("output_cost_per_token")):  # unpriced, and listed as free
        listed = {name: value for name, value in listed.items() if "cost" not in name}
    return listed | own


def bound_of(deployment: Fields, request: Fields, size: Size, stored_tokens: int | None) -> float | None:
    """None if LiteLLM knows no price by the token, or nothing limits the length of the prompt or the answer."""
    facts = facts_of(deployment)
    if (prices := [value for name, value in facts.items() if "cost_per" in name]) and not any(prices):
        return 0.0
    if facts.get("mode", "chat") not in _BY_TEXT_TOKENS or "websocket" in request:
        return None
    config = request.get("config") or request.get("generationConfig")
    # A request's field replaces the deployment's of the same name, and the provider may obey any of the names.
    asked = _given(deployment["litellm_params"]) | _given(request) | _given(config)
    if stored_tokens is None and not (stored_tokens := count(facts.get("max_input_tokens"))):
        return None
    text, audio = math.ceil(TOKEN_MARGIN * size.tokens) + stored_tokens, math.ceil(TOKEN_MARGIN * size.audio_tokens)

    def price(*names: str) -> float | None:
        return _dearest(facts, names, text + audio, asked.get("service_tier"), size.cache_seconds)

    read = price("input_cost_per_token", *["cache_creation_input_token_cost"] * (size.cache_seconds > 0))
    spoken = ["output_cost_per_audio_token"] * ("audio" in str(asked.get("modalities") or "").lower())
    written = price("output_cost_per_token", "output_cost_per_reasoning_token", *spoken)
    longest = max(count(asked.get(name)) for name in _OUTPUT_CAPS) or count(facts.get("max_output_tokens"))
    if read is None or written is None or (written and not longest):
        return None
    answers = max(1, *(count(asked.get(name)) for name in _ANSWER_COUNTS)) * _prompts(request)
    heard = max(price("input_cost_per_audio_token") or 0, read)
    # Satchel would refuse a larger amount as a bad context, and the request would be served as in an outage.
    return min(text * read + audio * heard + answers * written * longest, MAX_AMOUNT)


def own_prices(call: Fields) -> tuple[float, float] | None:
    """Of a token read and a token written, where the deployment sets both itself."""
    own = _given(call.get("model_info")) | _given(call)
    read, written = own.get("input_cost_per_token"), own.get("output_cost_per_token")
    return None if read is None or written is None else (float(read), float(written))


def cost_by_usage(prices: tuple[float, float] | None, response: Any) -> float | None:
    """LiteLLM can lose such prices: after a text completion, it bills the same deployment's Responses calls at 0."""
    response = getattr(response, "response", response)  # the last event of a stream
    usage = dict((response.get("usage") if isinstance(response, Mapping) else getattr(response, "usage", None)) or {})
    read = count(usage.get("prompt_tokens") or usage.get("input_tokens"))
    written = count(usage.get("completion_tokens") or usage.get("output_tokens"))
    return read * prices[0] + written * prices[1] if prices and (read or written) else None


def _dearest(facts: Fields, names: tuple[str, ...], tokens: int, tier: object, cache_seconds: int) -> float | None:
    """The highest of these prices whose conditions the request can meet."""
    tables = [facts, *(each for each in facts.get("tiered_pricing") or () if isinstance(each, Mapping))]
    prices = [
        float(value)
        for table in tables
        for key, value in table.items()
        for name in names
        if key.startswith(name)
        and (needs := _CONDITIONS.fullmatch(key, len(name)))
        and tokens > 1000 * int(needs["thousands"] or -1)
        and (cache_seconds >= 3600 or not needs["hour"])
        and needs["tier"] in (None, "priority" if tier in ("auto", "fast") else tier)
    ]
    return max(prices, default=None)


def _prompts(request: Fields) -> int:
    """A text completion answers each prompt of a list. The Router passes that list as one message's content."""
    messages = request.get("messages")
    first = messages[0] if isinstance(messages, list) and messages else None
    prompts = request.get("prompt") or (first.get("content") if isinstance(first, Mapping) else None)
    return max(1, sum(isinstance(each, str | list) for each in prompts)) if isinstance(prompts, list) else 1


def _given(fields: Any) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None} if isinstance(fields, Mapping) else {}


def count(value: object) -> int:
    """0 for anything but a positive number, which may be in quotes."""
    try:
        return int(min(max(float(str(value)), 0), MAX_AMOUNT))
    except ValueError:
        return 0
