"""Shares a campaign's budgets among its shards. Shard 0 keeps it.

Each account has a ceiling, the most that its shard can believe it holds, and the ceilings never sum past a budget.
A grant raises a ceiling as it is made. It lowers one only when the shard's tally confirms it, so that budget is
released in one commit and granted elsewhere in a later one.
"""

import math
from collections.abc import Sequence

import msgspec

from satchel.contract.amounts import Units, as_text, from_text, from_units
from satchel.core.grant import Grant, opening
from satchel.core.ledger import Ledger
from satchel.core.shard import Shard
from satchel.core.tally import Tally

# A shard's share of the traffic is judged over this long, and over this many rounds for each shard.
TRAFFIC_SECONDS = 2.0
TRAFFIC_ROUNDS = 100
EVEN_SHARE = 0.05  # of what is left goes to all alike, so that a quiet shard can still act
MIN_PACED_ROUNDS = 200  # over fewer, a shard's prices would chase its own noise


class Account(msgspec.Struct):
    ceiling: Units
    traffic: float = 0.0
    tally: Tally | None = None
    grant: Grant | None = None  # the last one made

    @property
    def serial(self) -> int:
        return self.grant.serial if self.grant else 0

    @property
    def is_confirmed(self) -> bool:
        return self.tally is not None and self.tally.grant == self.serial

    def used(self) -> dict[str, int]:
        if self.tally is None:
            return dict.fromkeys(self.ceiling, 0)
        reserved = from_text(self.tally.reserved)
        return {resource: spent + reserved[resource] for resource, spent in from_text(self.tally.spent).items()}


class Bank(msgspec.Struct):
    accounts: list[Account]  # by shard
    noted_at: float = 0.0

    @classmethod
    def open(cls, shard: Shard) -> "Bank":
        ceiling = as_text(opening(Ledger(shard.campaign).limit, shard.shards))
        return cls([Account(ceiling) for _ in range(shard.shards)])

    @property
    def tallies(self) -> list[Tally]:
        return [account.tally for account in self.accounts if account.tally]

    def note(self, tallies: Sequence[Tally], now: float) -> None:
        new_rounds = [0] * len(self.accounts)
        for tally in tallies:
            account = self.accounts[tally.shard]
            new_rounds[tally.shard] += tally.rounds - (account.tally.rounds if account.tally else 0)
            account.tally = tally
            if account.is_confirmed:
                account.ceiling = tally.limit
        if any(new_rounds):
            age = min((now - self.noted_at) / TRAFFIC_SECONDS, sum(new_rounds) / TRAFFIC_ROUNDS / len(new_rounds))
            self.noted_at = now
            for account, rounds in zip(self.accounts, new_rounds, strict=True):
                account.traffic = account.traffic * math.exp(-max(age, 0)) + rounds

    def record(self, number: int, grant: Grant) -> None:
        account, limit = self.accounts[number], from_text(grant.limit)
        ceiling = {resource: max(units, limit[resource]) for resource, units in from_text(account.ceiling).items()}
        account.ceiling, account.grant = as_text(ceiling), grant

    def plan(self, shard: Shard) -> dict[int, Grant]:
        """A grant for each shard that has confirmed its last, and needs another or a newer policy."""
        shares, horizon = self._shares(), shard.campaign.horizon
        limits, grants = self._limits(shard, shares), {}
        rounds_left = None if horizon is None else max(horizon - sum(tally.rounds for tally in self.tallies), 0)
        used = {tally.shard: _expected_use(tally) for tally in self.tallies}
        available = [
            max(budget - sum(use), 0)
            for budget, *use in zip(shard.problem.budgets.tolist(), *used.values(), strict=True)
        ]
        for number, account in enumerate(self.accounts):
            if not (account.tally and account.is_confirmed):
                continue
            rounds, share = account.tally.rounds, min(max(shares[number], MIN_PACED_ROUNDS / (rounds_left or 1)), 1)
            grant = Grant(
                account.serial,
                as_text(limits[number]),
                [own + share * left for own, left in zip(used[number], available, strict=True)],
                None if rounds_left is None else rounds + share * rounds_left,
                None if rounds_left is None else rounds + rounds_left,
            )
            if grant != account.grant or account.tally.policy < shard.policy.number:
                grants[number] = msgspec.structs.replace(grant, serial=account.serial + 1)
        return grants

    def _shares(self) -> list[float]:
        total, even = sum(account.traffic for account in self.accounts), 1 / len(self.accounts)
        if not total:
            return [even / 2] * len(self.accounts)  # the other half waits to see where the traffic is
        return [EVEN_SHARE * even + (1 - EVEN_SHARE) * account.traffic / total for account in self.accounts]

    def _limits(self, shard: Shard, shares: list[float]) -> list[dict[str, int]]:
        """The busiest come first, and get enough for the dearest action: crumbs on every shard would buy nothing."""
        used, ceilings = [account.used() for account in self.accounts], [from_text(a.ceiling) for a in self.accounts]
        limits: list[dict[str, int]] = [{} for _ in self.accounts]
        for resource, budget in Ledger(shard.campaign).limit.items():
            dearest = max(terms.needed.get(resource, 0) for terms in shard.ledger.terms)
            held = [max(ceiling[resource], use[resource]) for ceiling, use in zip(ceilings, used, strict=True)]
            free, left = max(budget - sum(held), 0), max(budget - sum(use[resource] for use in used), 0)
            unshared = left
            for number in sorted(range(len(shares)), key=lambda number: -shares[number]):
                part = min(max(int(shares[number] * left), dearest), unshared)
                unshared -= part
                limits[number][resource] = limit = min(used[number][resource] + part, held[number] + free)
                if self.accounts[number].is_confirmed:
                    free -= max(limit - held[number], 0)
        return limits


def _expected_use(tally: Tally) -> list[float]:
    return [from_units(int(spent)) + more for spent, more in zip(tally.spent.values(), tally.expected, strict=True)]
