"""Works out a batch's answers to the requests that came over HTTP."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter

import orjson

from satchel.bus.base import Message, Record
from satchel.core.deciding.repeats import earlier_decision
from satchel.core.events.parsed import ParsedContext
from satchel.core.shard import Shard
from satchel.core.sharding.messages import EXPLAIN_MARK, STATUS, DecideRequest, DecideResponse, ShardMessage, is_round
from satchel.core.status import Status
from satchel.service.inputs.pending import as_repeat
from satchel.service.inputs.router import InputRouter
from satchel.service.peers.encoding import bundles, encoded
from satchel.service.set_aside import read_each


class BatchRequests:
    """Create it before the batch runs, since deciding may push an earlier decision out of memory."""

    def __init__(
        self,
        shard: Shard,
        router: InputRouter,
        own_name: bytes,
        local: Sequence[ParsedContext],
        inbox: Sequence[tuple[Record, ShardMessage]],
    ) -> None:
        self._shard, self._parser, self._router = shard, router.parser, router
        self._own_name = own_name
        if not router.owners.is_by_id:
            local, inbox = self._without_others(own_name, local, inbox)
        self.contexts = [context for context in local if is_round(context.id)]
        self._queries = [DecideRequest(each.id, each.time or 0.0, each.body) for each in local if not is_round(each.id)]
        self._asked = {own_name: {context.id for context in local}} if local else {}  # by the process that asks
        self._relayed: dict[bytes, set[str]] = {}
        self._known: dict[str, DecideResponse] = {}
        for record, message in inbox:
            if ids := {request.id for request in message.questions}:
                for by_asker in (self._asked, self._relayed):
                    by_asker.setdefault(record.key or b"", set()).update(ids)
                self._queries += (request for request in message.questions if not is_round(request.id))
                rounds = (request for request in message.questions if is_round(request.id))
                self.contexts += [context for _, context in read_each(rounds, self._context, self._refuse)]
        ids = {context.id for context in self.contexts}
        decided = shard.join.known(list(ids))
        self.has_new_rounds = len(decided) < len(ids)
        for round_id in decided:
            if decision := earlier_decision(shard.join, shard.names, round_id):
                self._known[round_id] = DecideResponse(round_id, orjson.dumps(decision.to_dict()))

    def _without_others(
        self, own_name: bytes, local: Sequence[ParsedContext], inbox: Sequence[tuple[Record, ShardMessage]]
    ) -> tuple[list[ParsedContext], list[tuple[Record, ShardMessage]]]:
        """Pass on the requests whose subject or episode is on another shard, which answers the asker itself."""
        requests = [DecideRequest(each.id, each.time or 0.0, each.body) for each in local]
        own = {each.id for each in self._kept(own_name, requests)}
        kept = []
        for record, message in inbox:
            if message.questions and not message.is_routed:
                kept.append((record, ShardMessage(questions=self._kept(record.key or b"", message.questions))))
            else:
                kept.append((record, message))
        return [context for context in local if context.id in own], kept

    def _kept(self, asker: bytes, requests: Sequence[DecideRequest]) -> list[DecideRequest]:
        owners, number = self._router.owners, self._shard.number
        read = list(read_each((each for each in requests if each.id != STATUS), self._context))
        rounds = [context for request, context in read if is_round(request.id)]
        queries = [(request.id, context) for request, context in read if not is_round(request.id)]
        owner_of = dict(
            zip(map(attrgetter("id"), rounds), owners.of_contexts(rounds, [number] * len(rounds)), strict=True)
        )
        owner_of |= zip((each[0] for each in queries), owners.of_queries([each[1] for each in queries]), strict=True)
        by_owner: defaultdict[int, list[DecideRequest]] = defaultdict(list)
        for request in requests:
            by_owner[owner_of.get(request.id, number)].append(request)
        kept = by_owner.pop(number, [])
        for owner, others in by_owner.items():
            messages = (ShardMessage(questions=each, is_routed=True) for each in bundles(others))
            self._router.forwards[owner] += (encoded(message, asker) for message in messages)
        return kept

    def _context(self, request: DecideRequest) -> ParsedContext:
        context = self._parser.context(request.value.removeprefix(EXPLAIN_MARK))
        if context.id != request.id and is_round(request.id):
            raise ValueError("id: differs from the one that it was relayed under")
        context.time = request.time
        return context

    def _refuse(self, request: DecideRequest, cause: str) -> None:
        """During a rolling edit, the process that relayed it may know more than this shard."""
        self._known[request.id] = DecideResponse(request.id, cause.encode(errors="replace"), is_refusal=True)

    def answers(self, decisions: Sequence[Message], status: Callable[[], Status]) -> dict[bytes, list[DecideResponse]]:
        """By the process that asked. `decisions` are the records that the batch writes to their topic."""
        if not self._asked:
            return {}
        fresh, known = dict(decisions), self._known
        if any(request.id == STATUS for request in self._queries):
            known[STATUS] = DecideResponse(STATUS, status().model_dump_json().encode())
        to_explain = (request for request in self._queries if request.id != STATUS)
        for request, context in read_each(to_explain, self._context, self._refuse):
            known[request.id] = DecideResponse(request.id, orjson.dumps(self._shard.explain(context)))
        answers, told = {}, set[str]()
        for asker, ids in self._asked.items():
            own = [DecideResponse(each, value) if (value := fresh.get(each.encode())) else known[each] for each in ids]
            answers[asker] = [as_repeat(answer) if answer.id in told else answer for answer in own]
            told |= ids
        return answers

    def messages(self, answers: Mapping[bytes, Sequence[DecideResponse]]) -> list[Message]:
        """For the processes that relayed their requests.

        This process is told directly. A second copy could reach it later, and pass for the answer to a repeat.
        """
        return [
            encoded(ShardMessage(answers=bundle), asker)
            for asker, ids in self._relayed.items()
            if not asker or asker != self._own_name
            for bundle in bundles([answer for answer in answers[asker] if answer.id in ids])
        ]
