"""A worker's clock jumps ahead, and is put right."""

import pytest

from satchel.service.telemetry.metrics import MetricsCollector
from support.campaigns import campaign
from support.cluster import running

YEAR = 365 * 86_400
RENEWING = campaign(horizon=None, period=600, window=30, budgets={"usd": 10}, actions={"a": {"cost": {"usd": 1}}})


async def spend(cluster, shard):
    """Pacing may keep a little of the period's 10 back."""
    before = cluster.metrics.status.total_spent["usd"]
    for _ in range(6):
        await cluster.ask(shard, 40)
        await cluster.tick(3)
    return cluster.metrics.status.total_spent["usd"] - before


def alert(cluster):
    [family] = (each for each in MetricsCollector(cluster.metrics).collect() if "clock_jump" in each.name)
    [sample] = family.samples
    assert sample.name == "satchel_clock_jump_timestamp_seconds"
    return sample.value


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("shards", [1, 2])
async def test_the_service_alerts_and_then_renews_budgets_and_closes_windows_again(shards, restarts, tmp_path):
    async with running(tmp_path / "bus.db", RENEWING, shards) as cluster:
        spent = await spend(cluster, shards - 1)
        assert (spent > 5, alert(cluster)) == (True, 0)
        cluster.now += YEAR
        await cluster.ask(shards - 1, 20)
        await cluster.tick()
        assert alert(cluster) == cluster.now
        assert cluster.metrics.status.open_windows > 0

        cluster.now -= YEAR
        for shard in range(shards) if restarts else ():
            await cluster.start(shard)
        await cluster.tick()
        assert alert(cluster) == pytest.approx(cluster.now, abs=1)
        assert spent + await spend(cluster, shards - 1) <= 10
        assert cluster.metrics.status.open_windows > 0
        cluster.now += 31
        await cluster.tick(4)
        assert cluster.metrics.status.open_windows == 0
        cluster.now += 600
        renewed = await spend(cluster, shards - 1)
        assert (cluster.metrics.status.period_start, cluster.metrics.status.spent) == (6600, {"usd": renewed})
        assert 0 < renewed <= 10


async def test_what_a_shard_spent_before_its_own_clock_jumped_is_not_given_to_another(tmp_path):
    async with running(tmp_path / "bus.db", RENEWING, 2) as cluster:
        spent = await spend(cluster, 1)
        assert spent > 5
        for error in (600, 1200, 0):  # two periods on, it drops the present period's accounts
            cluster.clock_errors[1] = error
            await cluster.tick(3)
        assert spent + await spend(cluster, 0) + await spend(cluster, 1) <= 10
        assert await cluster.messages_during(cluster.tick(10)) == []


async def test_a_window_that_closes_after_an_idle_step_back_stays_closed_through_a_restart(tmp_path):
    async with running(tmp_path / "bus.db", campaign(window=30), 1) as cluster:
        await cluster.ask(0, 5)
        await cluster.tick()
        for step in (-1000, 31):
            cluster.now += step
            await cluster.tick()
        assert len(await cluster.events("history")) == 5
        await cluster.start(0)
        cluster.now += 31
        await cluster.tick()
        assert len(await cluster.events("history")) == 5
