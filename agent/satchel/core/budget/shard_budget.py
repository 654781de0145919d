"""What a shard may spend, and over how many rounds, as periods turn and as control events and grants arrive."""

import math
from collections.abc import Mapping

import msgspec

from satchel.contract.amounts import MAX_AMOUNT, from_units
from satchel.contract.campaign.definition import Campaign
from satchel.contract.campaign.limits import account_key
from satchel.contract.campaign.rollout import BASELINE, SATCHEL
from satchel.core.budget.accounts import Book
from satchel.core.budget.control import LimitChange, ParsedControl
from satchel.core.budget.grant import Grant, Pace
from satchel.core.budget.ledger import Ledger, LedgerState
from satchel.core.budget.overruns import Overruns
from satchel.core.budget.split import Split, SplitState
from satchel.core.pacing.pacer import PacedAccount, PacingHorizon
from satchel.core.pacing.traffic import TrafficForecast

RENEWALS_A_PERIOD = 100  # prices are renewed at least this often, however few rounds a period has
# A rolling cap is paced over this share of its length. Over all of it, nothing would make up for the past. Over much
# less, a fresh account would be spent in one lump, which would then come round again and again.
ROLLING_AHEAD = 0.5


class BudgetState(msgspec.Struct):
    paused: bool = False
    grant_serial: int = 0  # of the last grant received
    pace: Pace | None = None
    traffic: TrafficForecast = msgspec.field(default_factory=TrafficForecast)
    overruns: Overruns = msgspec.field(default_factory=Overruns)
    # Changes for caps that this shard's campaign does not have yet, during a rolling edit.
    postponed: ParsedControl = msgspec.field(default_factory=ParsedControl)
    split: SplitState = msgspec.field(default_factory=SplitState)


class ShardBudget:
    def __init__(
        self, campaign: Campaign, shard: int, shards: int, rounds: int, stored: tuple[BudgetState, LedgerState] | None
    ) -> None:
        self._campaign, self._shards = campaign, shards
        self.state = (
            stored[0] if stored else BudgetState(split=SplitState(campaign.rollout.share if campaign.rollout else None))
        )
        self.ledger = Ledger(campaign, shard, shards, rounds, stored[1] if stored else None)
        in_force = [self.ledger.periods, *self.ledger.limits.values()]
        # These two have one book for each schedule.
        self.renewing = {book.cap.period: book for book in in_force if book.cap.period and not book.length}
        self.rolling = {book.cap.period: book for book in in_force if book.cap.period and book.length}
        self.split = Split(campaign, self.ledger, self.state.split, shards)
        postponed, self.state.postponed = self.state.postponed, ParsedControl()
        self.change(postponed)
        self.ledger.rank_changes()

    @property
    def budgets(self) -> dict[str, float]:
        """The whole campaign's, after any control event."""
        return {resource: self.ledger.budgets[resource].amounts.default for resource in self._campaign.budgets}

    def budgets_of(self, group: str) -> dict[str, float]:
        """A group's part of them, or the whole where there is no such group."""
        parts = {book.cap.resource: book.amount() for book in self.ledger.parts.get(group, ()) if not book.cap.limit}
        return {resource: parts.get(resource, amount) for resource, amount in self.budgets.items()}

    @property
    def final_round(self) -> int | None:
        return self.state.pace.final_round if self.state.pace else self._campaign.horizon

    def turn_to(self, now: float, rounds: int) -> bool:
        """Returns whether a paced period has turned. An overrun is remembered for the horizon, or for two periods."""
        pages = [book.page for book in self.renewing.values()]
        has_turned = self.ledger.turn_to(now, rounds)
        if has_turned:
            self.split.apply()
            self.ledger.find_ceilings()
        if (has_turned or self.rolling) and self.state.overruns.by_action and not self._campaign.horizon:
            lengths = [book.page.end - book.page.start for book in self.renewing.values()]
            if longest := max([*lengths, *(book.length for book in self.rolling.values())], default=0):
                self.state.overruns.forget_before(now - 2 * longest)
        if not has_turned:
            return False
        paced = self._paced_schedules()
        turned = (
            name for (name, book), page in zip(self.renewing.items(), pages, strict=True) if book.page is not page
        )
        return any(name in paced for name in turned)

    def _paced_schedules(self) -> set[str | None]:
        """A limit that cannot bind must not even change when the prices are renewed."""
        limits = [book for book in self.ledger.limits.values() if book.can_bind() or book.amounts.by_key]
        return {book.cap.period for book in (self.ledger.periods, *limits)}

    def change(self, control: ParsedControl) -> None:
        ledger, postponed = self.ledger, self.state.postponed
        if control.paused is not None:
            self.state.paused = control.paused
        for resource, amount in control.budgets.items():
            if book := ledger.budgets.get(resource):
                book.amounts.default = amount
                book.refresh()
            else:
                postponed.budgets[resource] = amount
        waiting = {change.cap: change for change in postponed.forwarded}
        for change in self.limit_changes(control):
            waiting[change.cap] = waiting[change.cap].followed_by(change) if change.cap in waiting else change
            if change.is_complete and change.cap in ledger.books:
                _change_amounts(ledger.books[change.cap], waiting.pop(change.cap))
        postponed.forwarded = list(waiting.values())
        self.split.apply()
        ledger.find_ceilings()

    def limit_changes(self, control: ParsedControl) -> list[LimitChange]:
        """The event's changes of limits, for the caps that have those names on this shard."""
        named = [
            LimitChange(book.cap, control.defaults.get(name), control.amounts.get(name, {}))
            for name, book in self.ledger.limits.items()
            if name in control.defaults or name in control.amounts
        ]
        return [*control.forwarded, *named]

    def accept(self, grant: Grant) -> None:
        self.state.grant_serial, self.state.pace = grant.serial, grant.pace or self.state.pace
        for granted in grant.pages:
            book = self.ledger.books.get(granted.cap)
            if book and (page := book.page_from(granted.start)) and not page.is_spent:
                for key, transfer in granted.transfers.items():
                    book.set_transfer(page, key, transfer)
                book.gather(page, granted.elsewhere, granted.is_whole)

    def note_traffic(self, now: float, rounds: int) -> None:
        if rounds and (self.renewing or self.rolling):
            self.state.traffic.note(self._campaign.time_zone, now, rounds)

    def pacing_horizon(self, rounds: int, arriving: int, now: float) -> PacingHorizon:
        """What to pace by, after `rounds` rounds and with `arriving` more in hand."""
        campaign, pace = self._campaign, self.state.pace
        last_rounds: dict[str, float] = {"": campaign.horizon / self._shards} if campaign.horizon else {}
        stale_at, granted = math.inf, {""} if pace else set()
        paced = self._paced_schedules()
        renewing, rolling = (
            {name: book for name, book in own.items() if name in paced} for own in (self.renewing, self.rolling)
        )
        for period, book in renewing.items():
            if pace and pace.starts.get(period) == book.page.start:
                granted.add(period)
            else:
                last_rounds[period] = rounds + self.state.traffic.rounds_until(
                    campaign.time_zone, now, book.page.end, arriving
                )
            stale_at = min(stale_at, now + book.seconds / RENEWALS_A_PERIOD, now + (book.page.end - now) / 5)
        for period, book in rolling.items():
            end = now + ROLLING_AHEAD * book.length
            last_rounds[period] = rounds + self.state.traffic.rounds_until(campaign.time_zone, now, end, arriving)
            stale_at = min(stale_at, now + book.seconds / RENEWALS_A_PERIOD)
        amounts = {}
        if pace:
            last_rounds |= {period: last for period, last in pace.last_rounds.items() if period in granted}
            amounts = {cap: amount for cap, amount in pace.amounts if (cap.period or "") in granted}
        ahead = {period: ROLLING_AHEAD * book.length for period, book in rolling.items()}
        for period, last in last_rounds.items():
            if last > (end := last_rounds.get("", math.inf)):  # no period outlasts the campaign
                last_rounds[period] = end
                if period in ahead:
                    ahead[period] *= max(end - rounds, 0) / max(last - rounds, 1)
        accounts = [
            self._paced_account(book, amounts.get(book.cap), rounds, last_rounds, ahead)
            for whole, book in zip(self.ledger.whole, self.ledger.parts.get(SATCHEL, self.ledger.whole), strict=True)
            if whole.can_bind()
        ]
        traffic, are_expected = self.state.traffic, campaign.reserve == "expected"
        clump = traffic.clump() if self.ledger.keyed else 0.0
        watched = traffic.level_seconds + max(now - (traffic.noted_at or now), 0)
        return PacingHorizon(accounts, last_rounds, stale_at, are_expected, self.split.share, ahead, clump, watched)

    def _paced_account(
        self, book: Book, granted: float | None, rounds: int, last_rounds: dict[str, float], ahead: dict[str, float]
    ) -> PacedAccount:
        account, page, period = book.account(), book.page, book.cap.period or ""
        first_round, last_round = page.first_round, last_rounds.get(period)
        amount = book.amount() / self._shards if granted is None else granted
        if book.length:  # the bank moves its money, and leaves the pace to the shard
            amount, first_round = from_units(account.allowance), round(2 * rounds - last_rounds[period])
        lasting = book.lasting(account, ahead.get(period, 0))
        spent, hold, leaving = map(from_units, (lasting, account.hold, account.spent - lasting))
        if (share := self.split.share) == 0:  # the suggestions keep to the whole amount's even pace
            amount, hold = book.amounts.default / self._shards, 0.0
            spent = amount * _progress(rounds, first_round, last_round)
        else:  # the pacer counts all the rounds, so it is told what all would have at this rate
            amount, spent, hold, leaving = amount / share, spent / share, hold / share, leaving / share
        amount *= not page.is_spent
        balance = amount, spent, hold, account.billed_share
        return PacedAccount(book.cap.name, book.cap.resource, *balance, first_round, last_round, leaving)

    def baseline_is_ahead(self, now: float, rounds: int, last_rounds: Mapping[str, float]) -> bool:
        """Whether a capped baseline has used more than an even pace allows, so that it will run short."""
        if not self.ledger.caps_baseline or rounds >= (self.final_round or math.inf):
            return False
        for book in self.ledger.parts[BASELINE]:
            account = book.account()
            if book.length or not (used := account.spent + account.hold):
                continue
            progress = _progress(rounds, book.page.first_round, last_rounds.get(book.cap.period or ""))
            if book.cap.period:  # a forecast of the traffic is poor early in the first periods, so the clock must agree
                progress = min(progress, 1 - self.split.rest(book, now, rounds))
            to_come = book.amounts.default * (1 - self.split.share) * (1 - progress)
            if from_units(used) > (book.amount() - to_come) / self._shards:
                return True
        return False

    def amounts_in_force(self) -> ParsedControl:
        """What brings another shard's amounts into line with these."""
        budgets = {resource: book.amounts.default for resource, book in self.ledger.budgets.items()}
        limits = [
            LimitChange(book.cap, book.amounts.default, dict(book.amounts.by_key), is_whole=True)
            for book in self.ledger.limits.values()
        ]
        return ParsedControl(budgets, self.state.paused, forwarded=limits)


def _progress(rounds: int, first_round: int, last_round: float | None) -> float:
    return min((rounds - first_round) / max((last_round or math.inf) - first_round, 1), 1)


def _change_amounts(book: Book, change: LimitChange) -> None:
    amounts = book.amounts
    touches_all = change.is_whole or change.default not in (None, amounts.default)
    if change.default is not None:
        amounts.default = change.default
    if change.is_whole:
        amounts.by_key = {}
    by_key = {book.shown(key): own for key, own in change.by_key.items()}
    for key, own in by_key.items():
        if own is None:
            amounts.by_key.pop(key, None)
        else:
            amounts.by_key[key] = own
    book.refresh(None if touches_all else by_key)


def changes_by_edit(before: Campaign, after: Campaign) -> ParsedControl:
    """An amount that an edit leaves alone keeps what a control event made it. A removed budget no longer binds."""
    old, new = before.resources, after.resources
    budgets = dict.fromkeys(old.keys() - new.keys(), MAX_AMOUNT)
    control = ParsedControl(budgets | {name: amount for name, amount in new.items() if amount != old.get(name)})
    for name, limit in after.limits.items():
        last = before.limits.get(name)
        if last is None or last.amount != limit.amount:
            control.defaults[name] = limit.amount
        listed = last.amounts if last else {}
        changed = {key: limit.amounts.get(key) for key in listed | limit.amounts}
        if changed := {account_key(key): amount for key, amount in changed.items() if amount != listed.get(key)}:
            control.amounts[name] = changed
    if (rollout := after.rollout) is not None:
        earlier = before.rollout
        control.share = None if earlier and earlier.share == rollout.share else rollout.share
        compared = earlier and (earlier.baseline, earlier.baseline_spending, before.subject)
        control.restarts_trial = compared != (rollout.baseline, rollout.baseline_spending, after.subject)
    return control
