"""Ties LiteLLM's hooks to the attempts of each model group.

The Router's filter hook is where Satchel chooses. The hook before each deployment's call sees every call, with its
kind, so the rule of `routes.py` is kept there. A call that has skipped the filter is decided there, among one model.

This is a callback and not one of LiteLLM's routing plug-ins. Those see neither the request's token limit nor the
deployments' prices and health, and they make every group of a Router refuse synchronous calls.
"""

import copy
import sys
from collections.abc import Mapping
from contextvars import ContextVar
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import litellm
from litellm.integrations.custom_logger import CustomLogger

from satchel.litellm.attempts import Attempt, Pricer, Reporter, Trail, is_unfinished
from satchel.litellm.bounds import cost_by_usage, own_prices
from satchel.litellm.candidates import Candidates, calling_router, id_of, is_rehearsal, rehearse
from satchel.litellm.common import Fields, warn_once
from satchel.litellm.group import Group
from satchel.litellm.outbox import NO_MODEL
from satchel.litellm.request import all_metadata, caller_of, metadata_of
from satchel.litellm.routes import BOOKED, asks_a_model, is_free, named_models, refusal, unbooked_kind
from satchel.litellm.settings import settings_by_group

HEADER = "x-satchel-decision-id"
# An attempt's token travels in its model_info, and then in the call's log record. The request's metadata will not do:
# callers write it, and may share one dict.
_ATTEMPT = "satchel_attempt"
# The proxy has one log record for all of a request's calls, so it may tell of another call than its latest attempt's.
_HAS_ANSWER, _OTHERS_FAILURE = "satchel_has_answer", "satchel_others_failure"
_ID = "satchel_decision_id"  # in the metadata, for the caller to read
# The task's latest choice and the deployments that it left, until the call takes it. Newer Routers keep only the ids
# of the deployments that a filter returns, so these cannot carry it.
_chosen: ContextVar[tuple[Attempt, set[str]] | None] = ContextVar("satchel_chosen", default=None)


class _PROXY_SatchelPlugin(CustomLogger):
    """Chooses the model for each request to these groups. Add it to `litellm.callbacks`.

    A caller can switch off any callback with `no-log`, and so hide a bill, unless its class has _PROXY_ in its name.
    """

    def __init__(self, groups: Mapping[str, Mapping[str, Any]]) -> None:
        super().__init__()
        self._groups = {name: Group(name, settings) for name, settings in settings_by_group(groups).items()}
        self.model_groups = ", ".join(self._groups)  # LiteLLM drops a callback whose public fields equal another's
        self._trails: WeakValueDictionary[str, Trail] = WeakValueDictionary()  # by request
        self._attempts: WeakValueDictionary[str, Attempt] = WeakValueDictionary()  # by token
        self._has_routed = False

    async def close(self) -> None:
        """Waits up to each group's `timeout` for the last bills to be reported."""
        for group in self._groups.values():
            await group.close()

    def _attempt_in(self, notes: Fields | None) -> tuple[Reporter, Attempt] | None:
        attempt = self._attempts.get(str((notes or {}).get(_ATTEMPT)))
        return (self._groups[attempt.trail.group].reporter, attempt) if attempt else None

    def _trail(self, group: Group, router: Any, request: Fields) -> Trail:
        """A further attempt tells that the one before it has failed, even if its provider answered and billed it."""
        is_further = request.get("fallback_depth") or metadata_of(request).get("attempted_retries")
        if (trail := self._trails.get(key := _request_key(request))) and is_further:
            if request.get("fallback_depth") and trail.last:
                self._groups[trail.group].reporter.fail(trail.last)
            if trail.group == group.name:
                return trail
        self._trails[key] = trail = group.trail_for(router, request)
        self._has_routed = True
        group.reporter.keep(trail)
        return trail

    def _fallback_trail(self, request: Fields) -> Trail | None:
        """That of a request that LiteLLM has moved from a routed group to another. It must not get round a refusal."""
        if not request.get("fallback_depth") or not (trail := self._trails.get(_request_key(request))):
            return None
        if trail.refusal:
            raise refusal(trail.refusal[0], trail.group, trail.refusal[1])
        return self._trail(self._groups[trail.group], trail.router, request)

    async def async_pre_call_hook(self, user_api_key_dict: Any, cache: Any, data: Fields, call_type: str) -> None:
        """Only the proxy calls this."""
        if not (kind := unbooked_kind(call_type, data)) or not (router := _proxy_router()):
            return
        for model in named_models(data):
            name = isinstance(model, str) and (_group_of(router, model) or router.get_model_from_alias(model) or model)
            if name in self._groups:
                await self._groups[name].check_unbooked(kind)

    async def async_filter_deployments(
        self,
        model: str,
        healthy_deployments: list[Fields],
        messages: Any,
        request_kwargs: dict[str, Any] | None = None,
        parent_otel_span: object = None,
    ) -> list[Fields]:
        if is_rehearsal.get():
            return healthy_deployments
        name = healthy_deployments[0]["model_name"] if healthy_deployments else model  # `model` may be an alias
        request = {**(request_kwargs or {}), "messages": messages}
        if not (group := self._groups.get(name)):
            if not self._has_routed:
                warn_once(f"Satchel does not route the model group {name!r}, only {self.model_groups}")
            self._fallback_trail(request)
            return healthy_deployments
        if not asks_a_model(request) or not (router := calling_router()):
            return healthy_deployments
        trail = self._trail(group, router, request)
        if not (candidates := await rehearse(router, model, request, group.needs_usual)):
            return healthy_deployments
        attempt, left = await group.choose(trail, candidates, request)
        _chosen.set((attempt, ids := set(map(id_of, left))))
        return [each for each in healthy_deployments if id_of(each) in ids]

    def pre_call_check(self, deployment: Fields) -> None:
        """Only a synchronous call comes here. It would be charged to no budget."""
        if (name := deployment["model_name"]) in self._groups:
            message = f"Satchel was not asked; call {name!r} asynchronously, as with Router.acompletion"
            raise refusal(litellm.BadRequestError, name, message)

    async def async_pre_call_deployment_hook(self, kwargs: dict[str, Any], call_type: Any) -> Fields | None:
        if not (info := kwargs.get("model_info")):  # a call that LiteLLM makes by itself, or with no Router
            return None
        logger, metadata = kwargs["litellm_logging_obj"], metadata_of(kwargs)
        if _ATTEMPT in info:
            if found := self._attempt_in(info):
                found[1].is_innermost, logger.model_call_details[_ATTEMPT] = True, info[_ATTEMPT]
            return None
        deployment_id = info.get("original_model_id", info.get("id"))
        kind = str(call_type.value if call_type else logger.call_type)
        if not (attempt := await self._attempt_for(kwargs, deployment_id, kind)):
            return None
        attempt.deployment_id, attempt.prices = deployment_id, own_prices(kwargs)
        attempt.trail.last = self._attempts[attempt.token] = attempt
        self._groups[attempt.trail.group].reporter.start(attempt)
        logger.model_call_details[_ATTEMPT] = attempt.token
        if attempt.round_id:
            metadata[_ID] = attempt.round_id
        else:  # the caller may use a dict again
            metadata.pop(_ID, None)
        return kwargs | {"model_info": {**info, _ATTEMPT: attempt.token}}

    async def _attempt_for(self, request: Fields, deployment_id: str, kind: str) -> Attempt | None:
        """None for a call that is not booked."""
        attempt, ids = _chosen.get() or (None, set())
        if attempt and attempt.trail.group in self._groups and deployment_id in ids:
            ids.clear()  # in place, as the call may run in a copy of the context
            if kind in BOOKED:
                return attempt
            self._groups[attempt.trail.group].reporter.cancel(attempt)
        if is_free(kind):
            return None
        router = _proxy_router()
        notes = (each for each in all_metadata(request) if each.get("model_info") == request["model_info"])
        name = _group_of(router, deployment_id) or next(notes, {}).get("deployment_model_name")
        if not (group := self._groups.get(name or "")):
            if not (trail := self._fallback_trail(request)) or kind not in BOOKED:
                return None
            # On the failed attempt's round, the bill would count as that model's overrun.
            return Attempt(trail, str(request.get("model")), context={"features": trail.features, **NO_MODEL})
        trail = self._trail(group, router or calling_router(), request)
        if kind not in BOOKED:
            await group.check_unbooked(kind, trail)
            return None
        if kind == "acompletion" and asks_a_model(request) and metadata_of(request).get("model_group") == name:
            warn_once(f"Satchel books {name!r} but cannot choose its model, as the routing_strategy calls no filter")
        deployment = {"litellm_params": request, "model_info": request["model_info"]}
        return (await group.choose(trail, Candidates([deployment], deployment), request))[0]

    async def async_post_call_success_deployment_hook(self, request_data: Fields, response: Any, *_: object) -> None:
        """LiteLLM logs only one answer to a request, but calls this for each that is not a stream.

        An answer that has no cost here is left to the log, which may know more.
        """
        if request_data.get("model_info"):
            request_data["litellm_logging_obj"].model_call_details[_HAS_ANSWER] = True
        if not (found := self._attempt_in(request_data.get("model_info"))):
            for group in self._groups.values():
                group.reporter.note_read(response)
            return
        (reporter, attempt), price = found, _pricer(request_data)
        attempt.is_answered = True
        if is_unfinished(response):
            reporter.follow(attempt, response, price)
        elif attempt.is_innermost and (cost := price(response) or cost_by_usage(attempt.prices, response)):
            attempt.is_innermost = False
            reporter.succeed(attempt, cost, response)
        elif attempt.is_billed:
            reporter.conversations.note_answer(attempt.trail.conversation, response)

    async def async_post_call_failure_deployment_hook(self, request_data: Fields, error: object, *_: object) -> None:
        """LiteLLM may log only a request's first failure, but calls this for each attempt that gets no answer."""
        if found := self._attempt_in(request_data.get("model_info")):
            if isinstance(error, litellm.Timeout):
                warn_once("a call timed out, so LiteLLM and Satchel book nothing for it, although its provider may")
            found[0].fail(found[1])
            metadata_of(request_data).pop(_ID, None)  # a fallback works on a copy, and would leave this id behind
        elif request_data.get("model_info"):
            request_data["litellm_logging_obj"].model_call_details[_OTHERS_FAILURE] = str(error)

    async def async_log_failure_event(self, kwargs: Fields, **_: object) -> None:
        error = kwargs.get("exception")
        is_others = str(error) == kwargs.get(_OTHERS_FAILURE) or getattr(error, "llm_provider", None) == "satchel"
        if (found := self._attempt_in(kwargs)) and not is_others:
            found[0].fail(found[1], kwargs.get("response_cost") or 0)

    async def async_log_success_event(self, kwargs: Fields, response_obj: Any = None, **_: object) -> None:
        if not (found := self._attempt_in(kwargs)) or found[1].is_billed:
            return
        if kwargs.get("cache_hit"):  # no model was called
            found[0].cancel(found[1])
        elif found[1].is_answered or not kwargs.get(_HAS_ANSWER):  # else this is an earlier attempt's answer
            found[0].succeed(found[1], kwargs.get("response_cost"), response_obj)

    async def async_post_call_response_headers_hook(self, data: Fields, **_: object) -> dict[str, str] | None:
        found = self._attempt_in(getattr(data.get("litellm_logging_obj"), "model_call_details", None))
        return {HEADER: found[1].round_id} if found and found[1].round_id else None


def _request_key(request: Fields) -> str:
    """A Router gives each request a trace id. The proxy gives a whole session the same, and each request a call id.

    A caller may choose that id, and must not reach another's accounts with it.
    """
    if request.get("proxy_server_request"):
        caller = caller_of(request)
        return repr((request.get("litellm_call_id"), caller.get("team"), caller.get("user")))
    return str(request.get("litellm_trace_id"))


def _proxy_router() -> Any:
    return getattr(sys.modules.get("litellm.proxy.proxy_server"), "llm_router", None)


def _group_of(router: Any, deployment_id: str) -> str | None:
    deployment = router and router.get_deployment(model_id=deployment_id)
    return deployment.model_name if deployment else None


def _pricer(request: Fields) -> Pricer:
    """Calls to "a,b" write over each other in one log record, so this one's own model and prices are put back."""
    logger, model = copy.copy(request["litellm_logging_obj"]), request.get("model")
    logger.model_call_details, logger.litellm_params = dict(logger.model_call_details), dict(logger.litellm_params)
    if str(logger.get_router_model_id()) != request["model_info"].get("id") or not str(model).endswith(logger.model):
        provider = request.get("custom_llm_provider") or litellm.get_llm_provider(model)[1]
        logger.model_call_details["custom_llm_provider"], logger.litellm_params = provider, dict(request)
    own = {"litellm_model_name": model, "router_model_id": request["model_info"].get("id")}
    return partial(logger.response_cost_calculator, cache_hit=False, **own)


Plugin = _PROXY_SatchelPlugin
