"""Real workers and the learner on the embedded bus, under faults that a seed fixes.

`python -m support.simulator FIRST COUNT`, from tests/, runs those seeds and names each that fails.
"""

import asyncio
import json
import logging
import random
import sys
import tempfile
import traceback
from collections import Counter
from contextlib import AsyncExitStack, suppress
from functools import cache, lru_cache
from pathlib import Path
from unittest import mock

from satchel import Campaign
from satchel.bus.base import BusError, Partition
from satchel.bus.reading import read_range
from satchel.bus.sqlite import SqliteBus
from satchel.contract.amounts import to_units
from satchel.contract.times import parse_duration
from satchel.learning.learner import Learner
from satchel.learning.problem.definition import Problem
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ensure_topics
from satchel.service.runtime.assignment import Assignment
from satchel.service.runtime.startup import start_runner
from satchel.service.telemetry.state import MetricsState
from satchel.storage.history import parse_history
from support import draws
from support.accounts import UNBOUNDED, Account, AuditError, highest_amount, require
from support.auditor import LARGE_BYTES, TOPICS, Rollout, audit
from support.draws import WINDOW
from support.markers import MarkerBus
from support.request_draws import RequestDraws
from support.subject_draws import SubjectDraws

STEPS = 14
CONDITIONS = {
    "shards": (1, 2, 2, 3),
    "failure_rate": (0.005, 0.02),  # of each call to the bus; the other rates are of each step
    "edit_rate": (0, 0.25),
    "jump_rate": (0, 0, 0.25, 0.6),
    "control_rate": (0, 0.25),
    "has_tight_bills": (False, False, True),
}
JUMPS = (70, 200, 86_400, 3e8, -100, -5000)  # in seconds


@cache
def _seconds(period):
    return int(parse_duration(period))


@lru_cache(maxsize=16)
def _validated(file):
    return Campaign.model_validate_json(file)


class Faulty:
    """Wraps a bus, reader or writer. Any call may fail before it acts, or after, with its result unknown."""

    def __init__(self, inner, world):
        self._inner, self._world = inner, world

    def __getattr__(self, name):
        method, world = getattr(self._inner, name), self._world
        if not callable(method) or name == "close":
            return method

        async def call(*arguments):
            failure_rate = world.failure_rate * (4 if name == "commit" else 1)
            if world.rng.random() < failure_rate:
                raise BusError(f"crashed before {name}")
            result = await (method(0, world.rng.choice([2, 5, 100])) if name == "poll" else method(*arguments))
            if world.rng.random() < failure_rate:
                raise BusError(f"crashed after {name}")
            return Faulty(result, world) if name in ("reader", "writer") else result

        return call


class Clocks:
    """One for each shard. Some or all may jump, and be put right later."""

    def __init__(self, shards):
        self._time, self._errors = 1.8e9, [0] * shards
        self.readings = [[self._time] * shards]  # by moment and shard

    @property
    def moment(self):
        return len(self.readings) - 1

    def read(self, shard):
        return self.readings[-1][shard]

    def advance(self, seconds):
        self._time += seconds
        self.readings.append([self._time + error for error in self._errors])

    def set_wrong(self, shards, seconds):
        """It shows at the next `advance`. The other shards' clocks are put right."""
        self._errors = [seconds if shard in shards else 0 for shard in range(len(self._errors))]


class World:
    def __init__(self, seed, bus, folder, fixed):
        self.rng, self.bus, self.folder = random.Random(seed), bus, folder
        self.requests, self.subjects = RequestDraws(seed, fixed), SubjectDraws(seed, fixed)
        first = self.requests.first_campaign(draws.first_campaign(self.rng))
        self.rollout = Rollout(self.subjects.first_campaign(first))
        self.campaign = Campaign.model_validate(self.rollout.campaigns[0])
        drawn = {name: fixed.get(name, self.rng.choice(choices)) for name, choices in CONDITIONS.items()}
        self.shards, self.failure_rate, self.has_tight_bills = (
            drawn["shards"],
            drawn["failure_rate"],
            drawn["has_tight_bills"],
        )
        self.edit_rate, self.jump_rate, self.control_rate = (
            drawn["edit_rate"],
            drawn["jump_rate"],
            drawn["control_rate"],
        )
        self.files = [self.rollout.campaigns[0]] * self.shards  # by shard: what its next worker is started with
        self.clocks = Clocks(self.shards)
        self.workers = {}  # by shard
        self.zombies = {}  # by shard: a replaced worker that will take one more step
        self.opened = AsyncExitStack()
        self.metrics = MetricsState(self.campaign)
        self.history = []
        self.solved = None  # the learner's policy
        self.offered = None  # the same, once it has reached shard 0
        self.contexts, self.controls = {}, []
        self.read_to = {}  # by partition: the next offset to read
        self.pending = []  # outcomes that are not sent yet
        self.sent_at = {}  # by outcome_id: the moment
        self.decided = {}  # by id: the shard, and a moment no later than the decision
        self.decisions_read_at = 0
        self.read_at = {}  # by id: the moment when its decision was read
        self.highest_units = {}  # by account, and the numbers of campaign files and control events so far

    async def run(self):
        await ensure_topics(self.bus, self.campaign, self.shards)
        async with self.opened:
            for _ in range(STEPS):
                await self.send_contexts()
                await self.send_control()
                for _ in range(2 * self.shards - 1):  # a shard may fall far behind the others
                    await self.work(self.rng.randrange(self.shards))
                self.pass_time()
                await self.send_outcomes()
                await self.learn()
                self.disrupt(self.rng.randrange(self.shards))
                self.edit()
            await self.finish()
        self.read_to = {}
        topics = {role: await self.read(role) for role in TOPICS}
        status = self.metrics.status.model_dump() | self.metrics.campaign_status.model_dump(include={"limits"})
        audit(self.rollout, topics, status, self.was_on_time, self.was_decided)
        self.check_agreement()
        return topics

    def partitions(self, role):
        count = 1 if role == "control" else self.shards
        return [Partition(self.campaign.topic(role), number) for number in range(count)]

    async def read(self, role):
        """The values that were written since the last call, by partition and offset."""
        values = {}
        for partition in self.partitions(role):
            end = (await self.bus.stable_ends([partition]))[partition]
            async for records in read_range(self.bus, partition, self.read_to.get(partition, 0), end):
                values |= {(partition.number, record.offset): record.value for record in records}
            self.read_to[partition] = end
        return values

    async def is_hanging(self, role):
        return await self.bus.stable_ends(self.partitions(role)) != await self.bus.ends(self.partitions(role))

    async def send(self, role, values):
        """Send each value to a random partition, so that most must be forwarded."""
        partitions = self.partitions(role)
        targets = [self.rng.choice(partitions) for _ in values]
        for partition in partitions:
            if messages := [(None, value) for value, own in zip(values, targets, strict=True) if own == partition]:
                await self.bus.send(partition, messages)

    def was_on_time(self, outcome, decision):
        shard, decided_at = self.decided[decision["id"]]
        times = [each[shard] for each in self.clocks.readings[decided_at : self.sent_at[outcome["outcome_id"]] + 1]]
        return max(times) < min(decision["time"], *times) + WINDOW

    def was_decided(self, outcome, decision):
        return self.read_at[decision["id"]] <= self.sent_at[outcome["outcome_id"]]

    async def work(self, shard):
        if shard in self.workers and (zombie := self.zombies.pop(shard, None)):
            with suppress(BusError):
                await zombie.step()
        try:
            if shard not in self.workers:
                await self.start(shard)
            await self.workers[shard].step(None if shard else self.offered)
        except BusError:
            self.workers.pop(shard, None)
            self.metrics.withdraw(shard)
        self.check_allowances()
        self.check_open_bytes(shard)

    async def start(self, shard):
        ends = {role: (await self.bus.extent(self.partitions(role)[shard])).end for role in ("decisions", "history")}
        self.rollout.note_start(shard, ends, self.files[shard])
        campaign, settings = _validated(json.dumps(self.files[shard])), Settings.model_construct(state_dir=self.folder)
        assignment = Assignment(campaign, settings, self.metrics, shard, self.shards, lambda: self.clocks.read(shard))
        self.workers[shard] = await self.opened.enter_async_context(start_runner(Faulty(self.bus, self), assignment))

    def check_allowances(self):
        """The auditor sees only the money that was spent. This also sees what could have been."""
        allowed = Counter()
        for worker in self.workers.values():
            for cap, book in worker.shard.ledger.books.items():
                period = cap.period and _seconds(cap.period)
                for key, own in book.page.accounts.items():
                    allowed[Account(cap.limit, cap.resource, cap.per, period, key, book.page.start)] += own.allowance
        for account, units in allowed.items():
            if (asked := (account, len(self.rollout.campaigns), len(self.controls))) not in self.highest_units:
                amount = highest_amount(account, self.rollout.campaigns, self.controls)
                self.highest_units[asked] = amount if amount == UNBOUNDED else to_units(float(amount))
            if units > self.highest_units[asked]:
                raise AuditError(f"the shards hold more than {account}")

    def check_open_bytes(self, shard):
        if worker := self.workers.get(shard):
            most = max(campaign["max_open_bytes"] for campaign in self.rollout.campaigns)
            sizes = [
                len(current.decision.context)
                for current in (worker.shard.join.open | worker.shard.join.parked).values()
            ]
            require(sum(size for size in sizes if size > LARGE_BYTES) <= most, "open rounds keep over max_open_bytes")

    def check_agreement(self):
        """Once all is quiet, the shards have shard 0's amounts, and can spend no more than is left of them."""
        ledgers = [self.workers[shard].shard.ledger for shard in range(self.shards)]
        for book in (*ledgers[0].shared, *ledgers[0].keyed):
            books = [ledger.books[book.cap] for ledger in ledgers if book.cap in ledger.books]
            require(all(own.amounts == book.amounts for own in books), f"the shards disagree about {book.cap}")
            if not any(own.page.is_spent for own in books):
                for key in {key for own in books for key in own.page.accounts}:
                    accounts = [own.account(key) for own in books]
                    left = max(to_units(book.amounts.of(key)) - sum(own.spent for own in accounts), 0)
                    require(sum(max(own.left, 0) for own in accounts) <= left, f"a cut of {book.cap} has no effect")

    def pass_time(self):
        rng = self.rng
        if rng.random() < self.jump_rate:
            self.clocks.set_wrong(rng.choice([range(self.shards), [rng.randrange(self.shards)]]), rng.choice(JUMPS))
        elif rng.random() < 0.4:
            self.clocks.set_wrong([], 0)
        self.clocks.advance(rng.choices([1, 8, 3 * WINDOW, -20], [6, 3, 1, 1])[0])

    def disrupt(self, shard):
        kind, cached = self.rng.random(), list(self.folder.glob(f"*-{shard}.checkpoint"))
        if kind < 0.1:  # paused, to wake up after its successor has started
            self.zombies[shard] = self.workers.pop(shard, None)
        elif kind < 0.2 and cached:
            self.workers.pop(shard, None)
            if kind < 0.15:
                cached[0].write_bytes(cached[0].read_bytes()[:-3])
            else:
                cached[0].unlink()

    def edit(self):
        """An edit reaches the shards one by one, and a slow one may skip it for the next."""
        campaigns = self.rollout.campaigns
        if self.rng.random() < self.edit_rate:
            campaigns.append(self.requests.edited_campaign(draws.edited_campaign(self.rng, campaigns[-1])))
        if with_subject := self.subjects.edit(campaigns[-1]):
            campaigns.append(with_subject)
        for shard in range(self.shards):
            if self.rng.random() < 0.4:
                self.deploy(shard)

    def deploy(self, shard):
        if self.files[shard] is not self.rollout.campaigns[-1]:
            self.files[shard] = self.rollout.campaigns[-1]
            self.workers.pop(shard, None)

    async def send_control(self):
        if self.rng.random() < self.control_rate:
            self.controls.append(draws.control(self.rng))
            await self.send("control", [json.dumps(self.controls[-1]).encode()])

    async def send_contexts(self):
        rng, values = self.rng, []
        for _ in range(rng.randrange(8)):
            kind, count = rng.random(), len(self.contexts)
            round_id = f"r{rng.randrange(count) if kind < 0.15 and count else count}"
            drawn = self.subjects.context(self.requests.context(draws.context(rng, round_id)))
            context = self.contexts.setdefault(round_id, drawn)
            values.append(b"{broken" if kind > 0.95 else json.dumps(context).encode())
        await self.send("contexts", values)

    async def send_outcomes(self, everything=False):
        rng = self.rng
        for (shard, offset), value in (await self.read("decisions")).items():
            decision, campaign = json.loads(value), self.rollout.campaign_at(shard, offset)
            self.decided[decision["id"]] = shard, self.decisions_read_at
            self.read_at[decision["id"]] = self.clocks.moment
            if self.subjects.is_used:
                self.pending += self.subjects.outcomes(self.files, self.contexts[decision["id"]], decision)
            if decision["action"] != "none":
                context = self.contexts[decision["id"]]
                self.pending += draws.outcomes(rng, campaign, context, decision["action"], self.has_tight_bills)
        if not await self.is_hanging("decisions"):
            self.decisions_read_at = self.clocks.moment
        rng.shuffle(self.pending)
        cut = len(self.pending) if everything else rng.randrange(len(self.pending) + 1)
        due, self.pending = self.pending[:cut], self.pending[cut:]
        for outcome in due:
            self.sent_at.setdefault(outcome["outcome_id"], self.clocks.moment)
        bad_events = rng.choices([[], [b"\xff"], [None], [b'{"id": "nobody", "outcome_id": "x"}']], [12, 1, 1, 1])[0]
        await self.send("outcomes", [*(json.dumps(outcome).encode() for outcome in due), *bad_events])

    async def learn(self):
        """A solve may be slow to arrive, or fail and never do."""
        if self.solved and self.rng.random() < 0.5:
            self.offered = self.solved
        if self.solved or self.rng.random() < 0.7 or 0 not in self.workers:
            return
        self.history += map(parse_history, (await self.read("history")).values())
        home = self.workers[0].shard
        problem = Problem(home.campaign)
        known = [past for past in self.history if problem.actions.share_a_model or past.decision.action in home.names]
        learner = Learner(problem)
        learner.absorb([example for past in known if (example := past.example(problem.actions))])
        if learner.due() and self.rng.random() < 0.8:
            self.solved = learner.solve()

    async def finish(self):
        """The faults stop, the clocks and files come to agree, every outcome is sent, and every window ends."""
        self.failure_rate = 0
        if isinstance(self.bus, MarkerBus):
            self.bus.rate = 0
            self.workers.clear()  # their successors end what still hangs
        self.clocks.set_wrong([], 0)
        for shard in range(self.shards):
            self.deploy(shard)
        # Time jumps twice, because an orphan outcome that came last has yet to wait for a whole window.
        hops = 0 if self.shards == 1 else 1 + self.subjects.is_used
        for jump in (0, 0, 3 * WINDOW, 2 * WINDOW):
            self.clocks.advance(jump)
            for _ in range(1 + hops):  # the inboxes' watermarks need one more poll of the offsets for each
                await self.catch_up()
            if not jump:
                await self.send_outcomes(everything=True)

    async def catch_up(self):
        for _ in range(1000):
            self.clocks.advance(0.25)
            before = await self.progress()
            for shard in range(self.shards):
                await self.work(shard)
            has_lag = any(lag for served in self.metrics.shards.values() for lag in served.lag.values())
            if await self.progress() == before and not has_lag:
                return
        require(False, "the shards never fall silent")

    async def progress(self):
        counts = [served.report.counts | {"rounds": served.report.rounds} for served in self.metrics.shards.values()]
        return counts, await self.bus.ends(self.partitions("inbox")) if self.shards > 1 else None


async def _at_once(loop, executor, work):
    return work()


async def simulate(seed, **fixed):
    """Raises where the audit fails. Returns the topics. `fixed` sets `skip_rate` or some of the CONDITIONS."""
    skip_rate = fixed.get("skip_rate", 0.2 if seed % 4 == 2 else 0)  # of each commit, to lose some of its markers
    memory = "/dev/shm" if Path("/dev/shm").is_dir() else None  # where a commit's fsync is free
    is_cramped = seed % 8 == 5  # so that batches, checkpoints and the closing of windows meet their bounds in bytes
    with (
        tempfile.TemporaryDirectory(dir=memory) as folder,
        mock.patch("satchel.service.journal.writer.CHECKPOINT_BACKLOG", random.Random(seed).choice([40, 150])),
        mock.patch("asyncio.BaseEventLoop.run_in_executor", _at_once),  # threads would dominate the time
        mock.patch("satchel.bus.reading.STALL_SECONDS", -1),  # nothing else runs while a reader waits
        mock.patch("satchel.service.journal.entries.PART_BYTES", 700),
        mock.patch("satchel.service.journal.writer.PARTS_AT_ONCE", 2 if is_cramped else 100),
        mock.patch("satchel.service.inputs.bounded.MAX_POLL_BYTES", 1500 if is_cramped else 1 << 20),
        mock.patch("satchel.service.runtime.shard_runner.MAX_TRANSACTION_BYTES", 1500 if is_cramped else 1 << 20),
        mock.patch("satchel.learning.schedule.MIN_EPOCH_ROUNDS", 8),
        mock.patch("satchel.learning.learner.MIN_EPOCH_ROUNDS", 8),
        mock.patch("satchel.learning.features.scorer.TABLE_BITS", 8),
    ):
        bus = await (MarkerBus if skip_rate else SqliteBus).connect(Path(folder, "bus.db"))
        if skip_rate:
            bus.skip_markers(random.Random(seed), skip_rate)
        try:
            return await World(seed, bus, Path(folder), fixed).run()
        finally:
            await bus.close()


async def main(first, count):
    logging.disable()
    failed = []
    for seed in range(first, first + count):
        try:
            await simulate(seed)
        except Exception:
            failed.append(seed)
            print(f"seed {seed} failed:\n{traceback.format_exc(limit=-3)}", flush=True)
    print(f"{count - len(failed)} passed, {len(failed)} failed")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(asyncio.run(main(int(sys.argv[1]), int(sys.argv[2]))))
