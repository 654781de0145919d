"""The deployments that Satchel may choose among, and the one that LiteLLM would take by itself.

A Router calls its callbacks' filters midway through its own. So the plug-in has the Router go through all of them on a
copy of the request, and stands aside meanwhile. No rule of LiteLLM's is written a second time here.
"""

import inspect
from collections.abc import Callable, Sequence, Set
from contextvars import ContextVar
from typing import Any, NamedTuple

from satchel.litellm.bounds import bound_of, count, facts_of, model_of
from satchel.litellm.common import Fields
from satchel.litellm.content import Size, size_of
from satchel.litellm.request import stored_at

is_rehearsal: ContextVar[bool] = ContextVar("satchel_is_rehearsal", default=False)


class Candidates(NamedTuple):
    allowed: Sequence[Fields]
    usual: Fields  # what LiteLLM would take without Satchel


class Offer(NamedTuple):
    suited: Sequence[Fields]
    usual: Fields  # it need not be suited
    bounds: dict[str, float | None]  # by the model of each of these: the highest among its deployments
    tokens: int


def id_of(deployment: Fields) -> str:
    return str(deployment["model_info"]["id"])


def calling_router() -> Any:
    """LiteLLM does not tell a callback which Router calls it, and several may have the same deployments."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        owner = frame.f_locals.get("self")
        if hasattr(owner, "acompletion") and (hasattr(owner, "select") or hasattr(owner, "get_available_deployment")):
            return owner
    return None


async def rehearse(router: Any, model: str, request: Fields, needs_usual: bool) -> Candidates | None:
    """None if LiteLLM has nothing for the request. It then goes on to raise its own error."""

    async def select(kind: str) -> Any:
        copy = {name: dict(value) if name.endswith("metadata") and value else value for name, value in request.items()}
        copy.pop("litellm_logging_obj", None)  # or a refusal would be logged twice
        given = {"request_kwargs": copy, "messages": request.get("messages"), "input": request.get("input")}
        if hasattr(router, "select"):  # the Routers with a Rust core
            return await router.select(model, kind=kind, **given)
        ask = router.async_get_healthy_deployments if kind == "healthy" else router.async_get_available_deployment
        return await ask(model=model, **given)

    token = is_rehearsal.set(True)
    try:
        allowed = await select("healthy")
        allowed = allowed if isinstance(allowed, list) else [allowed]
        return Candidates(allowed, await select("pick") if needs_usual and len(allowed) > 1 else allowed[0])
    except Exception:
        return None
    finally:
        is_rehearsal.reset(token)


def offer_of(candidates: Candidates, request: Fields, stored_tokens: int | None, failed: Set[str]) -> Offer:
    size, bounds = size_of(request), dict[str, float | None]()
    suited = _suited(candidates.allowed, request, size, failed)
    for deployment in suited if candidates.usual in suited else (*suited, candidates.usual):
        known, bound = bounds.get(model_of(deployment), 0.0), bound_of(deployment, request, size, stored_tokens)
        bounds[model_of(deployment)] = None if known is None or bound is None else max(known, bound)
    return Offer(suited, candidates.usual, bounds, size.tokens + size.audio_tokens)


def _suited(deployments: Sequence[Fields], request: Fields, size: Size, failed: Set[str]) -> Sequence[Fields]:
    """Leaves out those that would fail, which LiteLLM checks only if told to, or never. No test leaves out all."""
    facts = {id_of(each): facts_of(each) for each in deployments} if len(deployments) > 1 else {}
    holder = stored_at(previous)[1] if (previous := request.get("previous_response_id")) else None
    tokens = size.tokens + size.audio_tokens

    def keep(test: Callable[[Fields], object]) -> None:
        nonlocal deployments
        if len(deployments) > 1:
            deployments = list(filter(test, deployments)) or deployments

    def keep_able(ability: str) -> None:
        keep(lambda each: facts[id_of(each)].get(ability))
        keep(lambda each: facts[id_of(each)].get(ability) is not False)

    keep(lambda each: id_of(each) == holder)
    keep(lambda each: tokens <= (count(facts[id_of(each)].get("max_input_tokens")) or tokens))
    for ability, is_needed in (
        ("supports_function_calling", request.get("tools") or request.get("functions")),
        ("supports_vision", size.has_images),
        ("supports_audio_input", size.audio_tokens),
    ):
        if is_needed:
            keep_able(ability)
    keep(lambda each: id_of(each) not in failed)  # an episode would otherwise retry its model until that cools down
    return deployments


def of_model(deployments: Sequence[Fields], model: str | None) -> list[Fields]:
    return [each for each in deployments if model_of(each) == model]
