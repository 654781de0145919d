"""Every campaign on a bus, in one table."""

import time
from pathlib import Path

from satchel.bus.base import Bus, BusError, BusRefusalError
from satchel.cli.common.options import UsageError, load_campaign
from satchel.cli.common.terminal import print_table, printable
from satchel.contract.campaign.definition import Campaign, CampaignError
from satchel.contract.campaign.edits import edited
from satchel.contract.campaign.rollout import BASELINE
from satchel.core.status import Status
from satchel.service.config.campaign_files import CampaignFiles, to_serve
from satchel.service.config.settings import Settings
from satchel.service.config.topics import open_bus
from satchel.service.journal.recovery import stored_status
from satchel.service.telemetry.logs import silence_libraries

Statuses = dict[str, Status | str]  # by campaign: its figures, or why there are none


async def read_statuses(folder: Path | None, settings: Settings) -> Statuses:
    """Without a folder, a campaign is found by its topics NAME.journal and NAME.inbox."""
    silence_libraries()
    if settings.bus is not None and not settings.bus.exists():
        raise UsageError(f"{settings.bus}: no such bus file; `satchel run` or `satchel send` creates it")
    found: dict[str, Campaign | str] = {}
    async with open_bus(settings) as bus:
        counts = await bus.partition_counts()
        if folder:
            chosen, refused = to_serve(CampaignFiles([folder], load_campaign).read(settings.http_tokens_file), {})
            found |= {each.name: each for each in chosen.values()}
            found |= {str(path): cause for path, cause in refused.items()}
        else:
            names = (topic.removesuffix(".journal") for topic in counts if topic.endswith(".journal"))
            # The journal has the campaign itself, so its name is all that is needed to find that.
            found = {name: Campaign.model_construct(name=name) for name in names if f"{name}.inbox" in counts}
        return {
            name: each if isinstance(each, str) else await _status(bus, each, counts, is_file=bool(folder))
            for name, each in sorted(found.items())
        }


async def _status(bus: Bus, campaign: Campaign, counts: dict[str, int], is_file: bool) -> Status | str:
    try:
        stored = await stored_status(bus, campaign, counts.get(campaign.topic("journal"), 0), time.time())
    except (ValueError, BusError, BusRefusalError) as error:
        return str(error)
    if stored is None:
        return "it has not run on this bus"
    running, status = stored
    try:
        edited(running, campaign if is_file else running)
    except CampaignError as error:  # no worker can start with this file
        return status.model_copy(update={"stuck": status.stuck | {"file_refused": str(error)}})
    return status


def _spend(status: Status) -> str:
    spent = [f"{name} {status.spent[name]:,.6g} of {budget:,.6g}" for name, budget in status.budgets.items()]
    spent += [f"{name} {each.spent:,.6g} of {each.amount:,.6g}" for name, each in status.limit_totals.items()]
    if status.rollout and not (baseline := status.rollout.groups[BASELINE]).budgets:
        spent += [f"and {name} {amount:,.6g} by the uncapped baseline" for name, amount in baseline.spent.items()]
    return ", ".join(spent) or "-"


def _lift(status: Status) -> str:
    lift = status.lift.get("reward")
    if lift is None or lift.difference is None or lift.low is None or lift.high is None:
        return "-" if lift is None else "not known yet"
    return f"{lift.difference:+.3g} ({lift.low:+.3g} to {lift.high:+.3g})"


def show_statuses(statuses: Statuses) -> None:
    rows = [
        [
            name,
            _spend(each),
            _lift(each),
            ", ".join([*["paused"] * each.paused, *each.stuck]) or "-",
            f"{each.rounds:,}",
        ]
        for name, each in statuses.items()
        if isinstance(each, Status)
    ]
    if rows:
        print_table(["campaign", "spent", "lift in reward", "stuck", "rounds"], rows, text_columns=4)
    for name, each in statuses.items():
        if isinstance(each, str):
            print(printable(f"{name}: no figures: {each}"))
    if not statuses:
        print("No campaign was found.")
