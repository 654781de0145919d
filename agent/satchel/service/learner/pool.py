"""Deals the campaigns' learners out to a few processes, which run only while they have one."""

import asyncio

from satchel.hosting.supervisor import Supervisor
from satchel.service.config.settings import Settings
from satchel.service.learner.training import WorkerTraining


class LearnerPool:
    """A learner that may bring its process down gets one of its own, beyond the pool's size."""

    def __init__(self, settings: Settings) -> None:
        self._size, self._silent_seconds = settings.learners, settings.solve_timeout
        self._shared: list[Supervisor] = []
        self._homes: dict[str, Supervisor] = {}  # by campaign
        self._suspects: set[str] = set()

    def host(self, training: WorkerTraining) -> None:
        """Start the campaign's learner, in place of any that it has."""
        name = training.campaign.name
        if name not in self._homes:
            is_alone = bool(training.campaign.code) or name in self._suspects
            if is_alone or len(self._shared) < self._size:
                self._homes[name] = Supervisor(f"{__package__}.history", self._silent_seconds)
                self._shared += [] if is_alone else [self._homes[name]]
            else:
                self._homes[name] = min(self._shared, key=lambda supervisor: len(supervisor.hosted))
        self._homes[name].host(name, training)

    async def isolate_if_suspect(self, training: WorkerTraining) -> None:
        name = training.campaign.name
        if not training.has_died_solving or (home := self._homes[name]) not in self._shared:
            return
        self._suspects.add(name)
        if len(home.hosted) == 1:
            self._shared.remove(home)
        else:
            await self.release(name)
            self.host(training)

    async def release(self, name: str) -> None:
        if home := self._homes.pop(name, None):
            home.release(name)
            if not home.hosted:
                self._shared = [each for each in self._shared if each is not home]
                home.stop()
                await asyncio.to_thread(home.close)
