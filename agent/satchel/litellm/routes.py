"""The rule for each kind of call that reaches a routed group: it is booked, or free, or refused with the reason."""

import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import parse_qs, urlsplit

from litellm.router_utils.cooldown_handlers import mark_advisor_orchestration_failure

from satchel.litellm.common import Fields
from satchel.litellm.content import turns_of

# LiteLLM's names for the calls whose bill it knows when they end
BOOKED = frozenset({
    "acompletion", "atext_completion", "aresponses", "acompact_responses", "anthropic_messages", "aanthropic_messages",
    "agenerate_content", "agenerate_content_stream", "aembedding", "amoderation", "arerank", "aocr",
    "aimage_generation", "aimage_edit", "aspeech", "atranscription", "allm_passthrough_route", "acreate_interaction",
    "avideo_generation", "avideo_remix", "avideo_edit", "avideo_extension", "arealtime", "_arealtime",
})  # fmt: skip
_PAST_THE_ROUTER = ("acreate_batch", "acreate_run")  # the proxy makes these calls itself, with a group's keys
_SHARED_STREAM = "stream_from_several_models"  # as in "a,b": LiteLLM logs one bill, and not whose it is
_FREE = re.compile(r"a(get|list|retrieve|cancel|delete)_.*|.*_(list|retrieve|status|content|delete)|acreate_file")


def is_free(call_type: str) -> bool:
    """Whether it only reads, uploads, cancels or deletes something that is stored."""
    return call_type not in BOOKED and _FREE.fullmatch(call_type) is not None


def asks_a_model(request: Fields) -> bool:
    """A Router also picks a deployment to count tokens, and for files and batches, for which it invents a message."""
    turns = turns_of(request)
    is_invented = len(turns) == 1 and turns[0] in (
        {"role": "user", "content": f"{api}-api-fake-text"} for api in ("files", "retrieve", "batch", "store")
    )
    return bool(turns or request.get("previous_response_id") or request.get("query")) and not is_invented


def unbooked_kind(call_type: str, request: Fields) -> str | None:
    """That of a call that the proxy has received, if only now can it be told that it would not be booked."""
    if call_type in _PAST_THE_ROUTER:
        return call_type
    return _SHARED_STREAM if request.get("stream") and "," in str(request.get("model")) else None


def named_models(request: Fields) -> Iterator[Any]:
    """All the places in which such a call may name a model."""
    from litellm.proxy.openai_files_endpoints.common_utils import decode_model_from_file_id

    received = request.get("proxy_server_request") or {}
    yield decode_model_from_file_id(str(request.get("input_file_id")))
    yield from map(str.strip, str(request.get("model")).split(","))
    yield from parse_qs(urlsplit(str(received.get("url"))).query).get("model", ())
    yield (received.get("headers") or {}).get("x-litellm-model")


def refusal(kind: Any, group: str, message: str) -> Exception:
    error = kind(message=message, llm_provider="satchel", model=group)
    error.num_retries = 0  # asking again at once would get the same answer, and count as more traffic
    # LiteLLM's mark for a failure that is not the deployment's. One capped team would else cool it down for all.
    mark_advisor_orchestration_failure(error)
    return error  # type: ignore[no-any-return]
