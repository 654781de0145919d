"""Which of a log's rounds bear on a policy.

In a rollout's baseline group no other action had a chance. Counted as they are, its rounds would pull every estimate
towards 0. The groups are drawn at random, so Satchel's rounds alone stand for all. The baseline's are of use only where
the policy is the baseline's one action: to keep just those on which a policy happens to agree would favour their kind.

An episode is one draw. Its first round stands for it, with the outcomes of all its turns.
"""

from collections.abc import Iterator

from satchel.contract.campaign.definition import NO_ACTION
from satchel.contract.errors import shown
from satchel.contract.events import Reason
from satchel.offline.evaluation.overview import LogOverview
from satchel.offline.logs.logged_round import LoggedRound
from satchel.offline.logs.reader import Log
from satchel.offline.tables.columns import plain_name
from satchel.offline.tables.files import FileError

_AS_THE_BASELINE_SAYS = (Reason.BASELINE, Reason.NO_ACTION_ALLOWED)  # and not refused for money or a pause


class Evidence:
    def __init__(self, log: Log, policy: str) -> None:
        self._log, self._policy = log, policy
        self._takes_baseline = False
        self._baselines: set[str] = set()  # the first two
        self.baseline_rounds = 0  # those that the latest pass left out
        self.later_turns = 0  # those that it added to their first rounds

    def overview(self) -> LogOverview:
        overview = LogOverview(self.rounds(), self._log.source, watched=self._policy)
        is_baseline = list(map(plain_name, self._baselines)) == [plain_name(self._policy)]
        if self._log.take_additions() or is_baseline != self._takes_baseline:
            self._takes_baseline = is_baseline
            return self.overview()
        if not (overview.action_counts or self.baseline_rounds):
            raise FileError(f"{self._log.source}: has only later turns of episodes, whose first rounds close last")
        if not overview.action_counts:
            only = self._baselines - {NO_ACTION} if len(self._baselines) == 1 else ()
            raise FileError(
                f"{self._log.source}: every round is in the baseline group, as in shadow mode. None of Satchel's "
                "suggestions was tried, so the log cannot show what another policy would earn; set a share above 0"
                + "".join(f", or evaluate the baseline itself with --policy {shown(name)}" for name in only)
            )
        return overview

    def rounds(self) -> Iterator[LoggedRound]:
        self.baseline_rounds = self.later_turns = 0
        for logged in self._log.rounds():
            if logged.details and logged.is_later_turn:
                self.baseline_rounds += logged.is_baseline and not self._takes_baseline
                continue
            if logged.details and logged.is_baseline:
                reason = logged.details.get("reason")
                if reason == Reason.BASELINE and len(self._baselines) < 2:
                    self._baselines.add(logged.action)
                if not (self._takes_baseline and reason in _AS_THE_BASELINE_SAYS):
                    self.baseline_rounds += 1
                    continue
            if logged.details and (turns := self._log.later_turns(logged)):
                turns.add_to(logged)
                self.later_turns += turns.rounds
            yield logged
