"""Commands that run the service."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from satchel.cli.common import options
from satchel.cli.common.options import BusFile, Kafka, Metrics, load_campaign

MAX_OPEN_FILES = 65_536


class LogLevel(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


class LogFormat(StrEnum):
    AUTO = "auto"
    JSON = "json"
    TEXT = "text"


class ScenarioName(StrEnum):
    ROUTING = "routing"
    FAIRNESS = "fairness"


def run(
    campaigns: Annotated[
        list[Path], typer.Argument(metavar="CAMPAIGN...", help="The campaigns' TOML files, or folders of them.")
    ],
    kafka: Kafka = None,
    bus: BusFile = None,
    state_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keeps a copy of the checkpoint, for quicker restarts.")
    ] = None,
    metrics: Metrics = None,
    http: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Also take contexts and outcomes over HTTP, here.")
    ] = None,
    watch: Annotated[
        bool, typer.Option("--watch", help="Take edited, new and removed files as they change, as on SIGHUP.")
    ] = False,
    drain: Annotated[
        str | None, typer.Option(metavar="DURATION", help="How long to answer HTTP after SIGTERM; 5s by default.")
    ] = None,
    keep_alive: Annotated[
        str | None, typer.Option(metavar="DURATION", help="How long an idle connection stays open; 75s by default.")
    ] = None,
    learners: Annotated[
        int | None, typer.Option(help="Processes that the campaigns' learners share; 2 by default.")
    ] = None,
    partitions: Annotated[
        int | None, typer.Option(help="Partitions of each new topic, which is the most workers that can share it.")
    ] = None,
    replication_factor: Annotated[
        int | None, typer.Option(help="Copies of each new topic on Kafka; by default the broker's number.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(help="Seeds the random draws at the campaign's first start; 0 by default.")
    ] = None,
    solve_timeout: Annotated[
        str | None, typer.Option(metavar="DURATION", help="A solve that takes longer is killed; 5m by default.")
    ] = None,
    session_timeout: Annotated[
        str | None, typer.Option(metavar="DURATION", help="A worker that is silent for longer loses its shards.")
    ] = None,
    warm_start: Annotated[
        Path | None, typer.Option(metavar="FILE", help="From `satchel import`; used at the campaign's first start.")
    ] = None,
    skip_lost: Annotated[
        bool, typer.Option("--skip-lost", help="Continue even if unread input has been deleted.")
    ] = False,
    schema_registry: options.SchemaRegistry = None,
    log_level: Annotated[LogLevel, typer.Option(envvar="SATCHEL_LOG_LEVEL", case_sensitive=False)] = LogLevel.INFO,
    log_format: Annotated[LogFormat, typer.Option(envvar="SATCHEL_LOG_FORMAT", case_sensitive=False)] = LogFormat.AUTO,
    security_protocol: options.SecurityProtocol = None,
    tls_ca: options.TlsCa = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    tls_key_password_file: options.TlsKeyPasswordFile = None,
    sasl_mechanism: options.SaslMechanism = None,
    sasl_username: options.SaslUsername = None,
    sasl_password_file: options.SaslPasswordFile = None,
    sasl_token_url: options.SaslTokenUrl = None,
    sasl_scope: options.SaslScope = None,
    sasl_extensions: options.SaslExtensions = None,
    sasl_aws_region: options.SaslAwsRegion = None,
) -> None:
    """Serve campaigns until SIGTERM or Ctrl-C. Missing topics are created."""
    import asyncio
    import gc
    import resource
    import signal
    from contextlib import suppress

    # Until the event loop handles signals there is no state to save, so exit at once.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # the files are still to be read

    from satchel.service.config.campaign_files import CampaignFiles
    from satchel.service.config.settings import Settings
    from satchel.service.serving import Service
    from satchel.service.telemetry.logs import configure_logs

    async def serve_until_signalled() -> None:
        service: Service
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGHUP, lambda: service.reload())
        files = CampaignFiles(campaigns, load_campaign)
        if files.is_one_file:
            load_campaign(campaigns[0])  # its faults come before those of the settings
        settings = Settings.resolve(
            kafka=kafka,
            bus=bus,
            state_dir=state_dir,
            metrics=metrics,
            http=http,
            drain=drain,
            keep_alive=keep_alive,
            learners=learners,
            partitions=partitions,
            replication_factor=replication_factor,
            seed=seed,
            solve_timeout=solve_timeout,
            session_timeout=session_timeout,
            warm_start=warm_start,
            schema_registry=schema_registry,
            security_protocol=security_protocol,
            tls_ca=tls_ca,
            tls_cert=tls_cert,
            tls_key=tls_key,
            tls_key_password_file=tls_key_password_file,
            sasl_mechanism=sasl_mechanism,
            sasl_username=sasl_username,
            sasl_password_file=sasl_password_file,
            sasl_token_url=sasl_token_url,
            sasl_scope=sasl_scope,
            sasl_extensions=sasl_extensions,
            sasl_aws_region=sasl_aws_region,
            watch=watch or None,
            skip_lost=skip_lost or None,
        )
        service = Service(files, settings)
        serving, terminated = asyncio.create_task(service.run()), asyncio.Event()

        async def drain_and_stop() -> None:
            await terminated.wait()
            await service.drain()
            if not serving.cancelling():
                serving.cancel()

        # A second Ctrl-C skips the checkpoint. A second SIGTERM must not, as some supervisors send it twice.
        stopping = asyncio.create_task(drain_and_stop())
        loop.add_signal_handler(signal.SIGINT, serving.cancel)
        loop.add_signal_handler(signal.SIGTERM, terminated.set)
        with suppress(asyncio.CancelledError):
            await serving
        stopping.cancel()

    # Each campaign has several connections to Kafka, and callers of its own.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, MAX_OPEN_FILES)), hard))
    configure_logs(log_level, log_format)
    gc.freeze()  # or the collector would pause serving to walk every library's objects
    asyncio.run(serve_until_signalled())


def demo(
    scenario: Annotated[ScenarioName, typer.Argument(case_sensitive=False)] = ScenarioName.ROUTING,
    kafka: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Use Kafka, not the embedded bus.")] = None,
    metrics: Metrics = "off",
    rounds: Annotated[
        int | None,
        typer.Option(min=100, max=2_000_000, help="Rounds to simulate; 15,000 for routing and 20,000 for fairness."),
    ] = None,
    seed: int = 1,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The report to write.")] = Path("satchel-demo.html"),
) -> None:
    """Watch the real service take over in steps, on simulated traffic with late outcomes."""
    import asyncio
    import tempfile
    import time
    import uuid

    from rich.console import Console

    from satchel.cli.commands.report import check_writable, write_report
    from satchel.cli.common.history import read_timeline
    from satchel.cli.common.set_aside import SetAside
    from satchel.core.status import standing_of
    from satchel.demo import display, runner
    from satchel.demo.fairness import Fairness
    from satchel.demo.routing import Routing
    from satchel.offline.report.timeline import Timeline
    from satchel.service.config.settings import Settings
    from satchel.service.config.topics import open_bus
    from satchel.service.telemetry.logs import configure_logs

    async def history() -> Timeline:
        async with open_bus(settings) as opened:
            return await read_timeline(opened, campaign, SetAside())

    check_writable(out)
    configure_logs(LogLevel.WARNING, LogFormat.TEXT)
    console = Console(highlight=False)
    is_routing = scenario is ScenarioName.ROUTING
    rounds = rounds or (15_000 if is_routing else 20_000)  # a round with text takes longer
    world = Routing(rounds, abs(seed)) if is_routing else Fairness(rounds, abs(seed))
    # On a shared broker each run needs topics of its own, or it would resume the last one.
    campaign = world.campaign(f"demo-{scenario}" + (f"-{uuid.uuid4().hex[:6]}" if kafka else ""))
    with tempfile.TemporaryDirectory(prefix="satchel-demo-") as folder:
        bus = None if kafka else Path(folder, "bus.db")
        settings = Settings.resolve(kafka=kafka, bus=bus, metrics=metrics, http="off", seed=seed)
        console.out(f"{campaign.name}: {rounds:,} rounds of {', '.join(campaign.actions)}.")
        console.out(f"{world.introduction}\n")
        with display.progress(console, rounds) as show:
            status, baseline_rounds = asyncio.run(runner.play(world, campaign, settings, show))
        timeline = asyncio.run(history())
    if status.rollout:
        console.out(
            f"\nOn the {rounds - len(baseline_rounds):,} rounds that Satchel decided, with its part of the budgets:"
        )
    console.print(display.comparison(world, status, baseline_rounds))
    if status.rollout:
        console.out(f"Beside the baseline: {status.rollout.summary}")
    timeline.add_standing(standing_of(status, time.time()))
    write_report(timeline, out)
    console.out("Next: `satchel init` writes a campaign of your own.")
