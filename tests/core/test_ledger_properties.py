"""Random interleavings of decisions, outcomes, repeats, time and restarts, against books kept in fractions."""

from dataclasses import dataclass, field
from fractions import Fraction

import msgspec
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from satchel.core.events.parsed import ParsedOutcome
from satchel.core.events.parser import EventParser
from satchel.core.shard import Shard, ShardState
from satchel.core.status import status_of
from satchel.learning.learned_policy import first_policy
from satchel.storage.packing import pack, unpack
from support.campaigns import campaign, contexts

RESOURCES = ("usd", "gpu")
WINDOW = 10
cents = st.integers(1, 300).map(lambda number: Fraction(number, 100))
terms = st.dictionaries(st.sampled_from(RESOURCES), st.tuples(st.sampled_from(["cost", "max_cost"]), cents))


@dataclass
class Tab:
    id: str
    terms: dict
    time: float
    paid: dict = field(default_factory=dict)
    sent: list = field(default_factory=list)
    cost_closed: bool = False
    reward_closed: bool = False


class LedgerModel(RuleBasedStateMachine):
    @initialize(
        actions=st.lists(terms, min_size=1, max_size=4),
        budgets=st.tuples(cents, cents),
        horizon=st.integers(1, 200),
        missing_cost=st.sampled_from(["zero", "reserved"]),
        seed=st.integers(0, 9),
    )
    def begin(self, actions, budgets, horizon, missing_cost, seed):
        self.actions, self.charges_missing = [*actions, {}], missing_cost == "reserved"
        self.budgets = {resource: 5 * budget for resource, budget in zip(RESOURCES, budgets, strict=True)}
        written = {
            f"a{index}": {
                kind: {r: float(amount) for r, (k, amount) in action.items() if k == kind}
                for kind in ("cost", "max_cost")
            }
            for index, action in enumerate(actions)
        }
        floats = {resource: float(budget) for resource, budget in self.budgets.items()}
        served = campaign(actions=written, budgets=floats, horizon=horizon, window=WINDOW, missing_cost=missing_cost)
        self.shard, self.parser, self.tabs, self.earned = (
            Shard(served, first_policy(served), seed),
            EventParser(served),
            [],
            0,
        )

    def expected(self, resource):
        spent = reserved = Fraction(0)
        for tab in self.tabs:
            kind, amount = tab.terms.get(resource, ("cost", 0))
            assumed = amount if kind == "cost" or (tab.cost_closed and self.charges_missing) else 0
            spent += tab.paid.get(resource, assumed)
            if kind == "max_cost" and not tab.cost_closed:
                reserved += amount - tab.paid.get(resource, 0)
        return spent, reserved

    @rule(count=st.integers(1, 30))
    def decide(self, count):
        left = {resource: budget - sum(self.expected(resource)) for resource, budget in self.budgets.items()}
        for record in self.shard.decide([self.parser.context(event) for event in contexts(count, len(self.tabs))]):
            probabilities = record.decision(self.shard.names).probabilities.values()
            for action, probability in zip(self.actions, probabilities, strict=True):
                fits = all(amount <= left[resource] for resource, (_, amount) in action.items())
                assert probability == 0 or fits
            for resource, (_, amount) in self.actions[record.action].items():
                left[resource] -= amount
            is_none = record.action == len(self.actions) - 1
            self.tabs.append(Tab(record.id, self.actions[record.action], self.shard.now, {}, [], is_none, is_none))

    @precondition(lambda self: self.tabs)
    @rule(pick=st.integers(0), tenths=st.integers(0, 10), final=st.sampled_from([False, True, "reward", "cost"]))
    def report(self, pick, tenths, final):
        """Never more than was set aside: that is the one way past a budget, and it has its own tests."""
        tab, cost = self.tabs[pick % len(self.tabs)], {}
        for resource, (_, amount) in tab.terms.items():
            if not tab.cost_closed and resource not in tab.paid:
                cost[resource] = tab.paid[resource] = amount * tenths / 10
        self.earned += not tab.reward_closed
        tab.cost_closed |= final in (True, "cost")
        tab.reward_closed |= final in (True, "reward")
        floats = {resource: float(amount) for resource, amount in cost.items()}
        tab.sent.append({"id": tab.id, "reward": 1, "cost": floats, "final": final, "outcome_id": len(tab.sent)})
        self.shard.join.observe([self.parser.outcome(tab.sent[-1])], self.shard.now)

    @rule()
    def send_everything_again(self):
        self.shard.join.observe([self.parser.outcome(sent) for tab in self.tabs for sent in tab.sent], self.shard.now)
        assert self.shard.decide([self.parser.context({"id": tab.id}) for tab in self.tabs]) == []

    @rule(seconds=st.integers(1, WINDOW))
    def wait(self, seconds):
        self.shard.advance(self.shard.now + seconds)
        self.shard.join.close_windows(self.shard.now)
        for tab in self.tabs:
            if tab.time + WINDOW <= self.shard.now:
                tab.cost_closed = tab.reward_closed = True

    @rule()
    def restart(self):
        self.shard = Shard.restore(unpack(pack(self.shard.state()), ShardState))

    @invariant()
    def the_books_agree_and_no_budget_is_passed(self):
        status = status_of(self.shard)
        for resource, budget in self.budgets.items():
            spent, reserved = self.expected(resource)
            assert spent + reserved <= budget
            assert (status.spent[resource], status.reserved[resource]) == (float(spent), float(reserved))
        assert status.reward == self.earned
        assert status.open_windows == sum(not (tab.cost_closed and tab.reward_closed) for tab in self.tabs)


TestLedger = LedgerModel.TestCase
TestLedger.settings = settings(max_examples=150, stateful_step_count=30)


@given(
    st.sampled_from(["zero", "reserved"]),
    st.lists(
        st.dictionaries(st.sampled_from(["usd", "seats", "other"]), st.floats(0, 3), max_size=3), min_size=6, max_size=6
    ),
)
def test_one_final_outcome_books_the_same_as_a_report_and_then_a_close(missing_cost, costs):
    actions = {"a": {"max_cost": {"usd": 1}}, "b": {"cost": {"seats": 1}, "max_cost": {"usd": 0.5}}, "c": {}}
    shop = campaign(budgets={"usd": 1e4, "seats": 1e4, "other": 1}, actions=actions, missing_cost=missing_cost)
    results = []
    for final in (True, False):
        shard = Shard(shop, first_policy(shop), 1)
        shard.decide([EventParser(shop).context({"id": n, "actions": ["abc"[n % 3]]}) for n in range(6)])
        shard.join.observe([ParsedOutcome(str(n), 0.5, cost, "first", final) for n, cost in enumerate(costs)], 0)
        shard.join.observe([ParsedOutcome(str(n), final=True) for n in range(6) if not final], 0)
        shard.join.observe([ParsedOutcome(str(n), cost={"usd": 0.25, "seats": 2}) for n in range(6)], 0)
        totals = msgspec.structs.replace(shard.join.totals, outcomes=0)
        results.append((shard.ledger.state(), totals, shard.join.drain()))
    assert results[0] == results[1]
