"""Which campaign gives way, and for how long. `make bench-campaigns` measures what that buys."""

from types import SimpleNamespace

import pytest

from satchel.service.inputs.reader import MAX_BATCH_RECORDS
from satchel.service.runtime import fair_share
from satchel.service.runtime.fair_share import ACTIVE_SECONDS, BUSY_SHARE, SLICE_SECONDS, FairShare


async def test_a_flood_keeps_to_its_share_only_while_a_lighter_campaign_is_active(monkeypatch):
    async def sleep(seconds):
        clock.now += seconds + 1e-9

    async def busy_share_of_the_flood():
        start, busy = clock.now, 0
        while clock.now < start + 10:
            await flooded.rest()
            events, began = flooded.most_events, clock.now
            clock.now += (seconds := events * 1e-5)
            flooded.note(events, seconds, began)
            busy += seconds
        return busy / (clock.now - start)

    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now, sleep=sleep)
    monkeypatch.setattr(fair_share, "time", clock)
    monkeypatch.setattr(fair_share, "asyncio", clock)
    everyone = set()
    everyone |= {flooded := FairShare(everyone), light := FairShare(everyone)}
    assert await busy_share_of_the_flood() == pytest.approx(1)
    light.note(1, 0.0005, clock.now)
    assert await busy_share_of_the_flood() == pytest.approx(BUSY_SHARE, abs=0.02)
    assert flooded.most_events * 1e-5 == pytest.approx(SLICE_SECONDS, rel=0.05)
    assert (light.gives_way, light.most_events) == (False, MAX_BATCH_RECORDS)
    clock.now += ACTIVE_SECONDS
    assert await busy_share_of_the_flood() == pytest.approx(1, abs=0.01)
