"""What the parts of the plug-in share."""

import asyncio
import logging
from collections import OrderedDict
from collections.abc import Coroutine, Mapping
from functools import lru_cache
from typing import Any, TypeVar

log = logging.getLogger("satchel")

Fields = Mapping[str, Any]
K = TypeVar("K")
V = TypeVar("V")

REMEMBERED = 100_000


@lru_cache(maxsize=1000)
def warn_once(message: str) -> None:
    log.warning("%s", message)


class Recent(OrderedDict[K, V]):
    """Keeps the latest entries. LiteLLM has no hook that is sure to tell when a request is over."""

    def __setitem__(self, key: K, value: V) -> None:
        super().__setitem__(key, value)
        self.move_to_end(key)
        if len(self) > REMEMBERED:
            self.popitem(last=False)


class Tasks(set[asyncio.Task[None]]):
    """Work that is done off the request's path."""

    def start(self, work: Coroutine[Any, Any, None]) -> None:
        self.add(task := asyncio.create_task(work))
        task.add_done_callback(self.discard)

    def cancel(self) -> None:
        for task in self:
            task.cancel()
