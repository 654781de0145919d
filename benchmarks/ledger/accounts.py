"""A round's time and an account's size with 100,000 live accounts, and a status with a million: make bench-accounts."""

import time
import tracemalloc
from itertools import count

import numpy as np

from satchel import Campaign
from satchel.core.budget.ledger import NOW
from satchel.core.events.parser import EventParser
from satchel.core.shard import Shard
from satchel.core.status import status_of
from satchel.core.step import Step
from satchel.learning.learned_policy import first_policy

FEW, MANY, BATCH, TIMED_BATCHES = 100, 100_000, 200, 200


class Gateway:
    """One shard with no learner, which soon forgets closed rounds, so that only the accounts add up."""

    def __init__(self, tenants: int) -> None:
        limit = {"resource": "usd", "per": "tenant", "amount": 10_000}
        actions = {"small": {"max_cost": {"usd": 0.01}}, "large": {"max_cost": {"usd": 0.1}}}
        fields = {"name": "gateway", "horizon": 10**7, "memory": 1000, "limits": {"tenants": limit}, "actions": actions}
        campaign = Campaign.model_validate(fields)
        self.shard, self._parser = Shard(campaign, first_policy(campaign), seed=1), EventParser(campaign)
        self.shard.apply(Step(now=1))
        self._tenants, self._ids = tenants, map(str, count())
        self._random = np.random.default_rng(1)

    def serve(self, tenants: np.ndarray) -> float:
        """Returns the CPU seconds that the batch took."""
        contexts = [{"id": next(self._ids), "features": {"tenant": f"tenant-{n}"}} for n in tenants.tolist()]
        began = time.process_time()
        decisions = self.shard.apply(Step(contexts=self._parser.contexts(contexts))).decisions
        outcomes = [{"id": d.id, "reward": 1, "cost": {"usd": 0.005}, "final": True} for d in decisions]
        self.shard.apply(Step(outcomes=self._parser.outcomes(outcomes)))
        return time.process_time() - began

    def open_accounts(self) -> None:
        for first in range(0, MANY, 2000):
            self.serve(np.arange(first, first + 2000) % self._tenants)

    def serve_at_random(self) -> float:
        return self.serve(self._random.integers(self._tenants, size=BATCH))


def status_seconds(accounts: int) -> float:
    """The median of five, each after a batch. Most accounts are posted to directly, which is quicker than deciding."""
    gateway, seconds = Gateway(accounts), []
    ledger = gateway.shard.ledger
    for number in range(accounts):
        ledger.post(ledger.scope, (f"tenant-{number}",), "usd", number % 997 * 10**9, 0, NOW)
    for _ in range(5):
        gateway.serve_at_random()
        began = time.process_time()
        assert status_of(gateway.shard).limit_totals["tenants"].accounts == accounts
        seconds.append(time.process_time() - began)
    return float(np.median(seconds))


def main() -> None:
    gateways, sizes = [Gateway(FEW), Gateway(MANY)], []
    for gateway in gateways:
        tracemalloc.start()
        gateway.open_accounts()
        sizes.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    live = [gateway.shard.ledger.keyed_accounts for gateway in gateways]
    # In turns, so that both meet the same load on the machine.
    few, many = np.median([[gateway.serve_at_random() for gateway in gateways] for _ in range(TIMED_BATCHES)], axis=0)
    print(f"A round takes {few / BATCH * 1e6:.0f} µs with {live[0]:,} accounts, and {many / few:.2f} times", end=" ")
    print(f"as long with {live[1]:,}. An account takes {(sizes[1] - sizes[0]) / (live[1] - live[0]):.0f} bytes.")
    few, many = status_seconds(1000), status_seconds(10**6)
    print(f"A status takes {few * 1e3:.1f} ms with a thousand accounts, and {many * 1e3:.1f} ms with a million.")


if __name__ == "__main__":
    main()
