"""Plays the table's rows in order. Satchel sees only the outcome of the action that it took, and after a delay."""

import math
import warnings
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from satchel.agent import Agent
from satchel.contract.campaign.definition import NO_ACTION, Campaign
from satchel.contract.campaign.limits import account_key, feature_value
from satchel.contract.campaign.rollout import BASELINE
from satchel.core.status import Status, standing_of
from satchel.learning.arrays import Floats
from satchel.offline.report.timeline import Timeline
from satchel.offline.simulation.baselines import Offer, UnpacedBaseline, best_blind_mix
from satchel.offline.simulation.candidates import CandidateTable
from satchel.offline.simulation.caps import Caps, Keys, fitted_to
from satchel.offline.simulation.forms import SimulatedTable
from satchel.offline.simulation.outcomes import OutcomeRow
from satchel.offline.simulation.rollout import Steps

BATCH_ROUNDS = 20
STANDINGS = 200  # how many times a run's prices and regret are recorded for the report
SHOWN_ACTIONS = 4
ROUND_SECONDS = 1e-9  # a table has no clock, but the lift takes rounds of the same instant together


def _scored(amounts: list[float]) -> list[float]:
    """As the baselines count them: with 0 for an unknown reward, and then whether it was rated, and a 1."""
    is_rated = not math.isnan(amounts[0])
    return [amounts[0] if is_rated else 0.0, *amounts[1:], is_rated, 1.0]


def _always(action: str) -> Callable[[Offer], int | None]:
    return lambda offer: offer.places.get(action)


class Simulation:
    """Satchel and the baselines, under one set of budgets and limits."""

    def __init__(
        self,
        campaign: Campaign,
        delay: int,
        seed: int,
        has_candidates: bool,
        shares: Sequence[float],
        episode_ends: Mapping[int, dict[str, Any]],
    ) -> None:
        self.campaign = campaign
        self.timeline = Timeline(campaign, by_time=False)
        self._delay = delay
        self._agent = Agent(campaign, seed)
        self.steps = Steps(self._agent, shares)
        self.caps = Caps(campaign)
        self._totals: dict[Keys, Floats] = {}  # of the rows with these keys, in the shape (actions, quantities)
        random = np.random.default_rng(seed)

        def baseline(choose: Callable[[Offer], int | None]) -> UnpacedBaseline:
            return UnpacedBaseline(self.caps, len(campaign.quantities) + 2, choose)

        self._simple = {"first listed": baseline(lambda _: 0)} if has_candidates else {}
        self._simple["random"] = baseline(lambda offer: int(random.integers(len(offer.amounts))))
        self._always = {f"always {name}": baseline(_always(name)) for name in campaign.actions}
        self._pending: deque[tuple[int, dict[str, Any]]] = deque()  # outcomes that the agent has not seen, by round
        self._episode_ends = episode_ends
        self._rounds = 0

    def play(self, rows: Sequence[OutcomeRow], offers: Sequence[Offer]) -> None:
        for baseline in (self._simple | self._always).values():
            for offer in offers:
                baseline.play(offer)
        for row, offer in zip(rows, offers, strict=True):
            if row.candidates is None:  # a mix needs the same actions in every round
                self._totals[offer.keys[0]] = self._totals.get(offer.keys[0], 0) + np.array(offer.amounts)
        for start in range(0, len(rows), BATCH_ROUNDS):
            self._decide(rows[start : start + BATCH_ROUNDS], offers[start : start + BATCH_ROUNDS])

    def _decide(self, rows: Sequence[OutcomeRow], offers: Sequence[Offer]) -> None:
        campaign = self.campaign
        horizon = campaign.horizon or 0
        first = self._rounds
        contexts = [row.context(number) for number, row in enumerate(rows, first)]
        now = first * ROUND_SECONDS if campaign.rollout else 0
        if campaign.rollout:
            self.steps.take(first)
        for row, offer, decision in zip(rows, offers, self._agent.decide(contexts, now), strict=True):
            reward: float | None = 0.0
            charged: Mapping[str, float] = {}
            if decision.action != NO_ACTION:
                earned, *amounts = row.amounts[place := offer.places[decision.action]]
                reward = None if math.isnan(earned) else earned
                cost = dict(zip(campaign.resources, amounts, strict=False))
                values = dict(zip(campaign.values, amounts[len(cost) :], strict=True))
                outcome = {"id": decision.id, "reward": reward, "cost": cost, "values": values, "final": True}
                self._pending.append((int(decision.id), outcome))
                keys = zip(self.caps.keyed, offer.keys[place], strict=True)
                charged = self.timeline.charged(decision.group, cost)
                self.timeline.accounts.add(0, {cap.name: key for cap, key in keys}, charged)
            self.timeline.add(int(decision.id), 0, decision.action, reward, charged, decision.group)
            if end := self._episode_ends.get(int(decision.id)):
                self._pending.append((int(decision.id), end))
        self._rounds += len(rows)
        # After the last row, every outcome is delivered.
        due_before = self._rounds - self._delay if self._rounds < horizon else self._rounds
        due = []
        while self._pending and self._pending[0][0] < due_before:
            due.append(self._pending.popleft()[1])
        self._agent.observe(due, now)
        if STANDINGS * self._rounds // horizon > STANDINGS * first // horizon:
            self.timeline.add_standing(standing_of(self._agent.status(), 0))

    @cached_property
    def status(self) -> Status:
        """After the last row."""
        return self._agent.status()

    @cached_property
    def results(self) -> dict[str, dict[str, Any]]:
        """After the last row: each policy's reward, its rounds, and its spend of each resource that has a cap."""
        campaign = self.campaign
        capped = campaign.budgets.keys() | {limit.resource for limit in campaign.limits.values()}
        status = self.status
        served = status.rounds - status.decisions[NO_ACTION]
        apart = status.rollout.groups[BASELINE].spent if status.rollout and self.timeline.spares_baseline else {}
        spent = (status.spent[name] + apart.get(name, 0) for name in campaign.resources)
        totals = {"Satchel": [status.reward, *spent, served - status.unrated, served]}
        if self._totals:
            totals["best blind mix"] = best_blind_mix(self._totals, self.caps, campaign.must_act).tolist()
        best = sorted(self._always.items(), key=lambda pair: -pair[1].totals[0])[:SHOWN_ACTIONS]
        totals |= {name: baseline.totals for name, baseline in (*self._simple.items(), *best)}
        return {
            name: {
                "reward": float(amounts[0]),
                "spent": {each: float(amounts[n]) for n, each in enumerate(campaign.resources, 1) if each in capped},
                "served": round(amounts[-1]),
                "rated": round(amounts[-2]),
            }
            for name, amounts in totals.items()
        }


class _OfferMaker:
    """Turns the rows into what the baselines choose from. It reads the table once to begin with."""

    def __init__(self, table: SimulatedTable) -> None:
        campaign = table.campaign
        self._caps, self._must_act = Caps(campaign), campaign.must_act
        self._places = {name: index for index, name in enumerate(campaign.actions)}
        self._needed = np.zeros(len(campaign.resources))  # by the cheapest actions of the rows still to come
        self.count, last_rows = 0, dict[tuple[str, ...], int]()
        for row in table.rows():
            if campaign.episode:
                names = campaign.subject or "", campaign.episode
                last_rows[tuple(account_key(feature_value(row.features, name)) for name in names)] = self.count
            self.count += 1
            if self._must_act:
                self._needed += self._costs(row, self._caps.cheapest_first(row.amounts)[0])
        # A table has no clock, so an episode ends with its last row.
        self.episode_ends = {
            number: {"subject": subject or None, "episode": episode, "final": True}
            for (subject, episode), number in last_rows.items()
            if episode
        }

    def _costs(self, row: OutcomeRow, action: int) -> list[float]:
        return row.amounts[action][1 : 1 + len(self._needed)]

    def offer(self, row: OutcomeRow) -> Offer:
        """Call it once for each row, in order."""
        if row.candidates is None:
            places, keys = self._places, [self._caps.keys_of(row.features)] * len(row.amounts)
        else:
            places = {each["id"]: index for index, each in enumerate(row.candidates)}
            keys = [self._caps.keys_of(row.features, each["features"]) for each in row.candidates]
        offer = Offer(places, list(map(_scored, row.amounts)), keys)
        if not self._must_act:
            return offer
        fallbacks = self._caps.cheapest_first(row.amounts)
        self._needed -= self._costs(row, fallbacks[0])
        return offer._replace(fallbacks=fallbacks, needed_later=self._needed.clip(0).tolist())


def simulate(
    table: SimulatedTable, multiples: Sequence[float], delay: int, seed: int, shares: Sequence[float] = ()
) -> list[Simulation]:
    """Run one simulation for each multiple of the budgets. `shares` are a rollout's steps."""
    maker, has_candidates = _OfferMaker(table), isinstance(table, CandidateTable)
    campaigns = (fitted_to(table.campaign, maker.count, multiple) for multiple in multiples)
    simulations = [
        Simulation(campaign, delay, seed, has_candidates, shares, maker.episode_ends) for campaign in campaigns
    ]
    rows = table.rows()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"learning is stuck \(went_back\)")  # the result says so
        while chunk := list(islice(rows, 10 * BATCH_ROUNDS)):
            offers = list(map(maker.offer, chunk))
            for simulation in simulations:
                simulation.play(chunk, offers)
    return simulations
