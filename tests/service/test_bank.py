import random

import pytest

from satchel.contract.amounts import to_units
from satchel.core.events.parsed import ParsedOutcome
from satchel.core.events.parser import EventParser
from satchel.core.shard import Shard
from satchel.core.sharding.bank import Bank
from satchel.core.sharding.report import report_of
from satchel.core.step import Step
from satchel.learning.learned_policy import first_policy
from support.campaigns import campaign
from support.sharded import play


@pytest.mark.parametrize("seed", range(20))
def test_shards_never_hold_more_than_the_budget_however_late_their_mail(seed):
    draw = random.Random(seed)
    shared = campaign(horizon=300, budgets={"usd": draw.choice([3, 40, 150])})
    shards = [Shard(shared, first_policy(shared), seed, number, 4) for number in range(4)]
    bank, tallies, grants = Bank.open(shards[0]), [[] for _ in shards], [[] for _ in shards]
    for step in range(600):
        shard = draw.choices(shards, [1, 1, 1, 5])[0]
        shard.apply(Step(now=step))
        match draw.randrange(5):
            case 0:
                contexts = [{"id": f"{step}-{n}"} for n in range(draw.randrange(5))]
                shard.apply(Step(contexts=EventParser(shared).contexts(contexts)))
            case 1:
                outcomes = [ParsedOutcome(key, 1, {"usd": draw.random()}, None, True) for key in shard.join.open]
                shard.apply(Step(outcomes=outcomes))
            case 2:
                tallies[shard.number].append(report_of(shard))
            case 3 if grants[shard.number]:
                shard.apply(Step(grants=[grants[shard.number].pop(0)]))
            case 4:
                bank.note_reports(shards[0], tallies[shard.number][:2])
                del tallies[shard.number][:2]
                for number, grant in bank.plan_grants(shards[0]).items():
                    bank.record_grant(number, grant)
                    grants[number].append(grant)
        accounts = [shard.ledger.budgets["usd"].account() for shard in shards]
        assert sum(account.allowance for account in accounts) <= to_units(shared.budgets["usd"])
        assert all(account.spent + account.reserved <= account.allowance for account in accounts)
    # Even where an even part would buy nothing. Whether three purchases' worth is then drawn at all is up to chance.
    assert any(account.spent or account.left >= to_units(1) for account in accounts)


async def test_the_budget_follows_the_traffic_to_one_shard():
    single, skewed = await play(6000, 1, 1, seed=1), await play(6000, 8, 0.9, seed=1)
    assert skewed.rounds == 6000
    assert skewed.reward > 0.97 * single.reward
    assert 0.97 * skewed.budgets["usd"] <= skewed.spent["usd"] <= skewed.budgets["usd"]


async def test_two_budgets_that_both_bind_follow_the_traffic_to_one_shard():
    skewed = await play(6000, 8, 0.9, seed=1, gpu_seconds=240)
    assert skewed.rounds == 6000
    assert 0.97 * 240 <= skewed.spent["gpu_seconds"] <= 240
    assert 0.97 * skewed.budgets["usd"] <= skewed.spent["usd"] <= skewed.budgets["usd"]
