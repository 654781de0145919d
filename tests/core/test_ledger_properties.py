"""Random runs of an agent, against the independent books of `support.ledger_model`. `make ledger` runs many more."""

import os
import random
import warnings
from calendar import monthrange
from collections import Counter
from datetime import datetime
from fractions import Fraction
from zoneinfo import ZoneInfo

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from satchel import Agent, Campaign
from satchel.contract.campaign.edits import edited
from satchel.core import shard as shard_module
from satchel.core.budget import accounts, rolling
from satchel.core.budget.control import ParsedControl
from satchel.core.budget.overruns import Overruns
from satchel.core.budget.terms import Terms
from satchel.core.events.parsed import ParsedOutcome
from satchel.core.events.parser import EventParser
from satchel.core.joining import join
from satchel.core.joining.billing import Billing
from satchel.core.shard import Shard
from satchel.core.step import Step
from satchel.learning.learned_policy import first_policy
from satchel.learning.learner import Learner
from satchel.learning.problem.context import ActionCosts
from satchel.learning.problem.definition import Problem
from support import ledger_draws as draws
from support.campaigns import campaign
from support.ledger_model import DAY, Account, Cap, LedgerModel, rolling_length, seconds_in

FIRST_SEED = int(os.environ.get("FIRST_LEDGER_SEED", 0))
SEEDS = range(FIRST_SEED, FIRST_SEED + int(os.environ.get("LEDGER_SEEDS", 40)))
STEPS = 45


def model_cap(cap):
    return Cap(*(getattr(cap, field) for field in Cap._fields))


def stored_accounts(shard):
    """Spent and held, for each account that the ledger still keeps. Status shows only the current periods'."""
    return {
        Account(model_cap(cap), page.start, key): (
            Fraction(account.spent, 10**12),
            Fraction(account.reserved, 10**12),
        )
        for cap, book in shard.ledger.books.items()
        for page in book.state.pages
        for key, account in page.accounts.items()
        if account.spent or account.reserved
    }


def usual_period(period, zone, now):
    """Its start and end by the local clock, or None near a clock change, whose rules have their own tests."""
    zone, (period, _, begins) = ZoneInfo(zone), period.partition(" from ")
    if period == "1mo":
        local, day = datetime.fromtimestamp(now, zone), int(begins or 1)
        months = [divmod(12 * local.year + local.month - 1 + ahead, 12) for ahead in (-1, 0, 1)]
        starts = [datetime(y, m + 1, min(day, monthrange(y, m + 1)[1]), tzinfo=zone).timestamp() for y, m in months]
        return tuple(starts[1:] if starts[1] <= now else starts[:2])
    length, shift = seconds_in(period), {"": 0, "06:20": 22_800, "sunday": 6 * DAY}[begins]
    near = (now - 2 * length - 3600, now + 2 * length + 3600)
    before, after = (datetime.fromtimestamp(time, zone).utcoffset().total_seconds() for time in near)
    start = (
        now - (now + before - shift - (4 * DAY if length > 3600 else 0)) % length
    )  # longer periods count from a Monday
    return (start, start + length) if before == after else None


class Run:
    """`agent` is saved and loaded now and then. `steady` gets the same events, and never touches a file."""

    def __init__(self, seed, folder):
        self.rng = rng = random.Random(seed)
        self.first, self.path, self.seed = draws.campaign(rng), folder / "saved", seed
        self.is_priced, self.may_overrun, self.may_jump = (rng.random() < 0.6 for _ in range(3))
        self.stride = rng.choice([3, 40, 900, 9000, 100_000])
        self.drawn, written = self.first, self.scheduled(self.first)
        self.model = LedgerModel(written)
        self.agent, self.steady = (Agent(Campaign.model_validate(written), seed) for _ in range(2))
        self.clock = draws.ZONES[self.first["time_zone"]].timestamp() - rng.randint(0, 5 * self.stride)
        self.began, self.error = self.clock, 0  # the error is that of a clock that has jumped
        self.sent, self.met = [], Counter()
        self.periods, self.visits, self.highest = {}, {}, {}

    def scheduled(self, drawn):
        """What a jump does to a rolling cap has a test of its own."""
        return draws.with_schedules(drawn, self.seed, rolls_in=0 if self.may_jump else self.stride)

    def play(self):
        steps = {self.decide: 9, self.bill: 9, self.wait: 5, self.reload: 2, self.edit: 2, self.control: 1}
        steps |= {self.send_again: 1, self.jump: 2 * self.may_jump}
        for step in [self.decide, *self.rng.choices(list(steps), steps.values(), k=STEPS)]:
            step()
            self.check()
        self.error = max(self.model.now - self.clock, 0) + self.model.window
        self.observe([])
        self.check()
        assert not any(held for _, held in stored_accounts(self.agent._shard).values())
        return self.met

    def wait(self):
        self.clock += self.rng.randint(0, 2 * self.stride)
        self.observe([])

    def jump(self):
        """Some clocks are put right at once, and some first return to the run's first period."""
        wrong = self.rng.choice([400 * DAY, 70 * DAY, 9 * DAY, 3000, -100, -4 * DAY, -90 * DAY])
        for error in (
            [0] if self.error else self.rng.choice([[wrong], [wrong, 0], [800 * DAY, self.began - self.clock, 0]])
        ):
            self.error = error
            self.decide()

    def reload(self):
        self.agent.save(self.path)
        self.agent = Agent.load(self.path)

    def edit(self):
        self.drawn = draws.edit(self.rng, self.drawn, self.first)
        given = Campaign.model_validate(written := self.scheduled(self.drawn))
        self.agent.save(self.path)
        self.agent = Agent.load(self.path, given)
        self.steady._shard.apply(Step(edit=edited(self.steady.campaign, given)))
        self.follow(self.steady)
        self.model.edit(written)
        self.read_periods()

    def control(self):
        event = draws.control(self.rng, self.model.campaign)
        for agent in (self.agent, self.steady):
            agent._shard.apply(Step(controls=[agent._parser.control(event)]))
            self.follow(agent)
        self.model.control(event)

    def follow(self, agent):
        """What the service does for its parser and learner after a change."""
        agent._parser = EventParser(agent.campaign, agent._shard.ledger.budgets)
        agent._learner = Learner(Problem(agent._shard.campaign_in_force), agent._learner.state)
        if agent._learner.state.last_policy is None:  # as Agent.load does
            agent._learner.resume_from(agent._shard.policy)

    def decide(self):
        model, rng, now = self.model, self.rng, self.clock + self.error
        ids = [f"r{len(model.rounds) + place}" for place in range(rng.choice([1, 3, 8, 20]))]
        contexts = [draws.context(rng, round_id, model.campaign, self.is_priced) for round_id in ids]
        decisions = self.agent.decide(contexts, now)
        assert decisions == self.steady.decide(contexts, now)
        self.tell_time(now, is_deciding=True)
        used = sum(model.balances(), Counter())
        for context, decision in zip(contexts, decisions, strict=True):
            self.check_masks(context, decision, used)
            model.rounds[decision.id] = chosen = model.offer(context, decision.action)
            for account in chosen.accounts:
                used[account] += (claim := chosen.claim.get(account.cap.resource, 0))
                if claim:
                    self.highest[account] = max(self.highest.get(account, 0), model.amount(account))
                    self.met["an account filled exactly"] += used[account] == model.amount(account)
        for round_id in ids:
            self.met["an early cancellation"] += any(o.get("cancelled") for o in model.early.get(round_id, (0, ()))[1])
            model.apply_early(round_id)

    def check_masks(self, context, decision, used):
        """An action that does not fit has no chance. The budget is blamed only where none fits, or for headroom."""
        model = self.model
        offered = [e if isinstance(e, str) else e["id"] for e in context.get("actions", model.campaign["actions"])]
        fitting = {name for name in offered if model.fits(model.offer(context, name), used)}
        reason = "policy" if fitting else "budget_exhausted" if offered else "no_action_allowed"
        if len(model.rounds) >= model.campaign.get("horizon", 10**9):
            fitting, reason = set(), "horizon_reached"
        elif model.paused:
            fitting, reason = set(), "paused"
        assert {name for name, chance in decision.probabilities.items() if chance} <= {*fitting, "none"}
        if reason == "policy" and all(model.leaves_headroom(context, name) for name in fitting):
            assert decision.reason in (reason, "budget_exhausted")
        else:
            assert decision.reason == reason
        self.met[reason] += 1

    def bill(self):
        """Rounds are picked at random, so many bills are late and some never come."""
        model, rng = self.model, self.rng
        self.observe([])
        acted = [round_id for round_id, each in model.rounds.items() if each.action != "none"]
        pools = [acted[-10:], acted[-10:], acted, list(model.rounds), [f"r{len(model.rounds) + rng.randrange(3)}"]]
        outcomes = []
        for round_id in (rng.choice(pool) for pool in rng.choices(pools, k=rng.randint(1, 12)) if pool):
            own = model.rounds.get(round_id)
            unbilled = (
                {name: max(bound - own.bills.get(name, 0), 0) for name, bound in own.bound.items()} if own else {}
            )
            if not self.may_overrun and own and ("cost" in own.closed or any(o["id"] == round_id for o in outcomes)):
                unbilled = {}
            outcomes.append(draws.outcome(rng, round_id, unbilled, sorted(model.resources), self.may_overrun))
            if own and own.bound and outcomes[-1].get("cancelled"):
                self.met[f"a cancellation when {'open' if own.is_open else 'closed'}"] += 1
            self.met["a later part of a fixed cost"] += bool(
                own and own.is_open and own.fixed.keys() & own.bills.keys() & outcomes[-1]["cost"].keys()
            )
        self.sent += outcomes
        self.observe(outcomes)

    def send_again(self):
        marked = [each for each in self.sent if each.keys() & {"outcome_id", "final", "cancelled"}]
        self.observe(draws.some(self.rng, marked, 0.5))
        again = [{"id": round_id} for round_id in list(self.model.rounds)[-5:]]
        for agent in (self.agent, self.steady):
            assert [each.action for each in agent.decide(again, self.model.now)] == [
                self.model.rounds[each["id"]].action for each in again
            ]

    def observe(self, outcomes):
        for agent in (self.agent, self.steady):
            agent.observe(outcomes, self.clock + self.error)
        self.tell_time(self.clock + self.error, is_deciding=False)
        for outcome in outcomes:
            self.model.observe(outcome)

    def tell_time(self, now, is_deciding):
        self.model.tell_time(now, is_deciding)
        self.read_periods()

    def read_periods(self):
        """Three things are left to the ledger within bounds, so the model reads them and checks the bounds.

        They are where a period ends at a clock change, whether a period that comes round again still has its
        accounts, and when after two periods an overrun is forgotten.
        """
        model, shard = self.model, self.agent._shard
        lengths = []
        for stored, book in shard.ledger.books.items():
            cap, page = model_cap(stored), book.page
            if length := rolling_length(cap):
                lengths += [length] * (cap in model.caps)
            if cap.period is None or length:
                continue
            span, known = (page.start, page.end), self.periods.setdefault(cap.period, set())
            assert page.start <= model.now < page.end
            assert usual_period(cap.period, self.first["time_zone"], model.now) in (span, None)
            assert all(other == span or other[1] <= page.start or page.end <= other[0] for other in known)
            known.add(span)
            model.starts[cap.period], visits = page.start, self.visits.setdefault(cap, [])
            model.ends[cap.period] = page.end
            if page.start not in visits[-1:]:
                if page.is_spent and (cap, page.start) not in model.forfeited:
                    assert page.start in visits[:-2]
                    model.forfeited.add((cap, page.start))
                self.met[f"a period {'forfeited' if page.is_spent else 'resumed'}"] += page.start in visits
                visits.append(page.start)
            if cap in model.caps or not cap.resource:
                lengths.append(page.end - page.start)
        for (action, resource, round_id), excess in list(model.excesses.items()):
            overrun = shard.budget.state.overruns.by_action.get(shard.names.index(action), {}).get(resource)
            is_old = "horizon" not in self.first and model.now - excess.time > 2 * max(lengths)
            if is_old and not (overrun and any(bill.round_id == round_id for bill in overrun.bills)):
                del model.excesses[action, resource, round_id]

    def check(self):
        model, status = self.model, self.agent.status()
        assert status == self.steady.status()
        spent, held = model.balances()
        for account in spent.keys() | held.keys():
            assert spent[account] + held[account] <= self.highest.get(account, 0) + model.overrun_amounts[account]

        def is_kept(account):
            """The current period's accounts must be, and so must those of the one that was left last."""
            is_recent = account.start in self.visits.get(account.cap, [0])[-2:]
            return is_recent and (account.cap, account.start) not in model.forfeited

        expected = {account: (spent[account], held[account]) for account in spent | held if is_kept(account)}
        assert {key: both for key, both in stored_accounts(self.agent._shard).items() if is_kept(key)} == expected
        self.check_status(status, {account: tuple(map(float, both)) for account, both in expected.items()})

    def check_status(self, status, expected):
        model = self.model
        for cap in model.caps:
            start = model.starts[cap.period]
            if (cap, start) in model.forfeited:
                continue
            if cap.limit:
                lines = {line.key or "": line for line in status.limits if line.limit == cap.limit}
                assert all(line.amount == float(model.amount(Account(cap, start, key))) for key, line in lines.items())
                shown = {key: (line.spent, line.reserved) for key, line in lines.items()}
            else:
                shown = {"": (status.spent[cap.resource], status.reserved[cap.resource])}
            own = {account.key: both for account, both in expected.items() if account[:2] == (cap, start)}
            assert {key: both for key, both in shown.items() if any(both)} == own
        assert status.total_spent == {
            name: float(sum(each.spent(name, model.missing_cost) for each in model.rounds.values()))
            for name in model.resources
        }
        assert Counter(status.overruns) == model.overruns
        assert status.open_windows == sum(each.is_open for each in model.rounds.values())
        for name in ("reward", "cancelled", "repeated_outcomes", "orphan_outcomes"):
            assert getattr(status, name) == model.counts[name], name
        self.met["a rolling cap that let go"] += any(
            model.has_left(each, account)
            for each in model.rounds.values()
            for account in each.accounts
            if each.claim.get(account.cap.resource)
        )
        self.met["an overrun"] += model.overruns.total() > 0


def play(seed, folder, learns=False):
    """Solves take most of the time, and the books do not depend on the policy, so most runs keep the first one."""
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the cautions on odd campaigns
        warnings.filterwarnings("ignore", "learning is stuck|the time is far behind|now is more than a window behind")
        patch.setattr(os, "fsync", lambda _: None)
        if not learns:
            patch.setattr(Learner, "due", lambda _: False)
        try:
            return Run(seed, folder).play()
        except Exception as error:
            error.add_note(f"in seed {seed}")
            raise


@pytest.mark.timeout(240 + 2 * len(SEEDS))
def test_the_books_agree_with_the_model_and_only_a_counted_overrun_passes_an_account(tmp_path):
    met = sum((play(seed, tmp_path, learns=seed % 10 == 9) for seed in SEEDS), Counter())
    cases = [
        *("policy", "budget_exhausted", "paused", "horizon_reached", "an account filled exactly", "an overrun"),
        *("an early cancellation", "a cancellation when open", "a cancellation when closed"),
        *("a later part of a fixed cost", "a period resumed", "a period forfeited", "a rolling cap that let go"),
    ]
    assert not [case for case in cases if met[case] < 5], met


def frees_the_rest_of_a_fixed_cost(terms, resource, *state, position=Terms.position):
    spent, held = position(terms, resource, *state)
    return spent, held * (resource not in terms.fixed)


def refunds_reports_too(billing, current, now, cancel=Billing.cancel):
    current.reported = None
    cancel(billing, current, now)


def takes_a_late_bill_for_the_first(billing, receipt, outcome, now, charge=Billing.charge_closed_round):
    receipt.reported = ()
    return charge(billing, receipt, outcome, now)


def forgets_overruns_on_loading(state, trusted=None, restore=Shard.restore):
    state.budget.overruns = Overruns()
    return restore(state, trusted)


FAULTS = {
    "a part of a fixed cost frees the rest": (Terms, "position", frees_the_rest_of_a_fixed_cost),
    "a lost bill is never charged": (Terms, "assumed", lambda terms, charges_missing: terms.fixed),
    "a request's bound is ignored": (ActionCosts, "replaced_by", lambda declared, own: declared),
    "holds do not count": (accounts.Account, "left", property(lambda own: own.allowance - own.spent)),
    "the last unit is kept back": (accounts.Account, "left", property(lambda a: a.allowance - a.spent - a.hold - 1)),
    "a key's own amount is ignored": (accounts.Amounts, "of", lambda amounts, key: amounts.default),
    "a rolling cap never lets go": (rolling, "drop_until", lambda *args, drop=rolling.drop_until: 0 * drop(*args)),
    "a period is granted twice": (accounts, "_with_span", lambda spans, start, end: []),
    "a cancellation refunds nothing": (Billing, "cancel", Billing.close),
    "a cancellation loses the reports": (Billing, "cancel", refunds_reports_too),
    "a late bill replaces the earlier ones": (Billing, "charge_closed_round", takes_a_late_bill_for_the_first),
    "an overrun is not counted": (Billing, "note_overrun", lambda *_: None),
    "an overrun needs no room": (Overruns, "note", lambda *_: None),
    "a repeat is charged": (join, "dedupe_key", lambda outcome: None),
    "an edit leaves the amounts": (shard_module, "changes_by_edit", lambda *_: ParsedControl()),
    "windows stay ahead after a jump": (join.Join, "rewind", lambda *_: None),
    "loading forgets overruns": (Shard, "restore", forgets_overruns_on_loading),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_caught(fault, monkeypatch, tmp_path):
    monkeypatch.setattr(*FAULTS[fault])
    with pytest.raises(AssertionError):
        sum((play(seed, tmp_path) for seed in range(40)), Counter())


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
        shard.apply(Step(contexts=[EventParser(shop).context({"id": n, "actions": ["abc"[n % 3]]}) for n in range(6)]))
        shard.join.observe([ParsedOutcome(str(n), 0.5, cost, "first", final) for n, cost in enumerate(costs)], 0)
        shard.join.observe([ParsedOutcome(str(n), final=True) for n in range(6) if not final], 0)
        shard.join.observe([ParsedOutcome(str(n), cost={"usd": 0.25, "seats": 2}) for n in range(6)], 0)
        totals = msgspec.structs.replace(shard.join.totals, outcomes=0)
        closed = [msgspec.structs.astuple(each)[1:-2] for each in shard.join.drain()[0]]
        overruns = shard.ledger.overruns, shard.budget.state.overruns
        results.append((stored_accounts(shard), shard.ledger.total_spent, overruns, totals, closed))
    assert results[0] == results[1]
