"""Asks Satchel for one model group's decisions, and stands in for it when it gives none."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import litellm

from satchel.client.async_client import AsyncClient
from satchel.contract.campaign.definition import NO_ACTION
from satchel.contract.errors import shown
from satchel.contract.events import Reason
from satchel.core.decision import Decision
from satchel.litellm.attempts import Attempt, Reporter, Trail
from satchel.litellm.bounds import model_of
from satchel.litellm.candidates import Candidates, Offer, of_model, offer_of
from satchel.litellm.common import Fields, log, warn_once
from satchel.litellm.content import is_long, last_prompt
from satchel.litellm.request import caller_of, clipped
from satchel.litellm.routes import refusal
from satchel.litellm.settings import BASELINE, REFUSE, GroupSettings


class Group:
    def __init__(self, name: str, settings: GroupSettings) -> None:
        self.name, self._settings = name, settings
        token = settings.token.get_secret_value() if settings.token else None
        self._client = AsyncClient(settings.url, token, settings.timeout, campaign=settings.campaign)
        self.reporter = Reporter(settings, self._client)
        self._if_unavailable = settings.on_unavailable or settings.fallback
        self._if_exhausted = settings.on_exhausted or settings.fallback or REFUSE
        self._has_rollout: bool | None = None  # these two are as Satchel last told
        self._is_shadow = False
        self._trouble = ""  # why the latest request got no decision

    @property
    def needs_usual(self) -> bool:
        """Whether it can matter what LiteLLM would take by itself."""
        return self._has_rollout is not False or BASELINE in (self._if_unavailable, self._if_exhausted)

    def trail_for(self, router: Any, request: Fields) -> Trail:
        conversation = self.reporter.conversations.of(request, caller := caller_of(request))
        return Trail(self.name, router, self._sendable(**caller, conversation=conversation.name), conversation)

    def _sendable(self, **features: object) -> dict[str, object]:
        return {name: value for name, value in features.items() if name in self._settings.features and value}

    async def choose(self, trail: Trail, candidates: Candidates, request: Fields) -> tuple[Attempt, Sequence[Fields]]:
        """The attempt, and the deployments that may serve it. Raises the refusal that the caller is to get."""
        stored, trail.refusal = self.reporter.conversations.stored_tokens(request), None
        measure = partial(offer_of, candidates, request, stored, trail.failed)
        offer = await asyncio.to_thread(measure) if is_long(request) else measure()
        features = self._sendable(**trail.features, prompt_tokens=offer.tokens)
        decision = await self._decide(features | self._sendable(prompt=clipped(last_prompt(request))), offer)
        left = self._following(decision, offer, trail)
        model = model_of(left[0])
        attempt = Attempt(trail, model, decision.id if decision else None, is_free=offer.bounds[model] == 0)
        if decision is None:
            attempt.context = self._context(features, offer, [model], model)
        elif decision.action == model:
            judge, attempt.is_action = self.reporter.judge, True
            attempt.for_judge = judge.sample(request) if judge and trail.router else None
            self.reporter.expect(attempt)
        return attempt, left

    def _following(self, decision: Decision | None, offer: Offer, trail: Trail) -> Sequence[Fields]:
        if decision is None or decision.reason == Reason.TOO_MANY_OPEN:  # that is Satchel's limit, and not the caller's
            return self._when_unavailable(offer)
        if decision.reason == Reason.BASELINE and decision.action in (model_of(offer.usual), NO_ACTION):
            return [offer.usual]
        if decision.action != NO_ACTION:
            return of_model(offer.suited, decision.action) or [offer.usual]
        if left := [offer.usual] if self._if_exhausted == BASELINE else of_model(offer.suited, self._if_exhausted):
            return left
        message = f"Satchel chose no model for {self.name!r}: {decision.reason}"
        if self._if_exhausted != REFUSE:
            message += f"; {self._if_exhausted!r} is not among the healthy models that can serve this request"
        trail.refusal = litellm.RateLimitError, message
        raise refusal(litellm.RateLimitError, self.name, message)

    def _when_unavailable(self, offer: Offer) -> Sequence[Fields]:
        # A rollout is to change nothing for the baseline group, and only Satchel knows who is in it.
        choice = self._if_unavailable or (BASELINE if self._has_rollout else REFUSE)
        if choice == REFUSE:
            message = f"Satchel chose no model for {self.name!r}: see the gateway's log"
            raise refusal(litellm.ServiceUnavailableError, self.name, message)
        if choice == BASELINE:
            return [offer.usual]
        return of_model(offer.suited, choice) or offer.suited[:1]

    async def _decide(self, features: Fields, offer: Offer) -> Decision | None:
        models, usual = list(dict.fromkeys(map(model_of, offer.suited))), model_of(offer.usual)
        try:
            # The baseline group gets LiteLLM's own choice, even an unsuited one, and no group is known beforehand.
            if usual not in models and self._has_rollout is not False:
                decision = await self._ask(features, offer, [*models, usual], usual)
                if decision.action != usual or decision.group == BASELINE:
                    return decision
                self.reporter.withdraw(decision.id)
            return await self._ask(features, offer, models, usual if usual in models else models[0])
        except (OSError, ValueError) as error:
            if self._trouble != str(error):
                log.error("Satchel gives no decisions for the model group %r: %s", self.name, error)
            self._trouble = str(error)
            return None

    async def _ask(self, features: Fields, offer: Offer, models: list[str], baseline: str) -> Decision:
        """A model that the campaign lacks is left out, so that adding one to the group does not stop the others."""
        try:
            [decision] = await self._client.decide([self._context(features, offer, models, baseline)])
        except ValueError as error:
            lacking = next((name for name in models if _is_about(error, name)), None)
            if lacking is None:
                raise
            warn_once(f"Satchel's campaign has no action {lacking!r}, so it never chooses that model of {self.name!r}")
            rest = [name for name in models if name != lacking]
            if not rest:
                raise
            return await self._ask(features, offer, rest, NO_ACTION if baseline == lacking else baseline)
        self._trouble, self._has_rollout = "", decision.group is not None
        return decision

    def _context(self, features: Fields, offer: Offer, models: list[str], baseline: str) -> Fields:
        """Without a bound of its own, a model holds the campaign's max_cost."""
        actions = [
            name if (usd := offer.bounds[name]) is None else {"id": name, "max_cost": {self._settings.resource: usd}}
            for name in models
        ]
        return {"features": features, "actions": actions, "baseline": baseline}

    async def check_unbooked(self, kind: str, trail: Trail | None = None) -> None:
        """Refuses a call that would be billed and not booked. In shadow mode it only warns."""
        if kind in self._settings.unbooked_calls:
            return
        with suppress(OSError, ValueError):
            self._is_shadow = (await self._client.status()).share == 0
        message = (
            f"Satchel cannot book a call of the kind {kind!r}; send it to a model group that Satchel does not route, "
            f"or list the kind under unbooked_calls for {self.name!r}"
        )
        if self._is_shadow:
            warn_once(f"{message}. Such calls are refused once the share is above 0")
            return
        if trail:
            trail.refusal = litellm.BadRequestError, message
        raise refusal(litellm.BadRequestError, self.name, message)

    async def close(self) -> None:
        await self.reporter.close()
        await self._client.close()


def _is_about(error: ValueError, model: str) -> bool:
    return f"unknown action {shown(model)}" in str(error) or f"{shown(model)} is retired" in str(error)
