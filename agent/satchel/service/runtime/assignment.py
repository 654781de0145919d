"""What a runner is given. It outlives the runner, and is passed to its replacement."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from satchel.contract.campaign.definition import Campaign
from satchel.service.config.settings import Settings
from satchel.service.inputs.pending import PendingRequests
from satchel.service.runtime.fair_share import FairShare
from satchel.service.sources.registry import SchemaRegistry
from satchel.service.telemetry.state import MetricsState


@dataclass
class Assignment:
    campaign: Campaign
    settings: Settings
    metrics: MetricsState
    shard: int = 0
    shards: int = 1
    clock: Callable[[], float] = time.time
    pending: PendingRequests | None = None  # where the process has an HTTP API
    registry: SchemaRegistry | None = None
    fair_share: FairShare = field(default_factory=lambda: FairShare(set()))
