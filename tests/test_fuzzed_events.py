import pytest

from satchel import Agent
from support.campaigns import campaign, contexts
from support.event_fuzzer import through_a_worker, through_the_library
from support.lengths import seeds

RUNS = [*((through_the_library, seed) for seed in seeds(quick=1, long=2)), (through_a_worker, 0)]


@pytest.mark.parametrize(("run", "seed"), RUNS)
def test_damaged_events_end_as_decisions_joins_or_refusals_while_the_policy_learns(run, seed, tmp_path):
    assert min(run(seed, 10, tmp_path).values()) > 1000


def test_two_wrong_bills_are_not_taken_for_a_change_in_the_world():
    agent = Agent(campaign(horizon=10**6, budgets={"usd": 1e24}, must_act=True))
    for first in range(0, 1500, 100):
        bills = [1e9 if n in (1210, 1270) else n % 3 / 4 for n in range(first, first + 100)]
        decided = zip(agent.decide(contexts(100, first), 0), bills, strict=True)
        agent.observe([{"id": d.id, "reward": 1, "cost": {"usd": bill}, "final": True} for d, bill in decided], 0)
    assert (agent.status().overruns, agent.status().changes) == ({"usd": 2}, 0)
