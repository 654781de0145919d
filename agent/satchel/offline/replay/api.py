"""The public function `satchel.replay`, which chooses between the two kinds of replay."""

import os

from satchel.contract.campaign.definition import Campaign
from satchel.offline.recording import file_items
from satchel.offline.replay.plain import Events, replay_plain
from satchel.offline.replay.recorded import replay_recording
from satchel.offline.replay.result import Replay


def replay(
    campaign: Campaign | str | os.PathLike[str],
    recording: str | os.PathLike[str] | None = None,
    *,
    contexts: Events | None = None,
    outcomes: Events = (),
    seed: int = 0,
    delay: int = 0,
) -> Replay:
    """Replay a recording, or plain contexts and outcomes. Those may be files of JSON lines or the events themselves."""
    campaign = campaign if isinstance(campaign, Campaign) else Campaign.load(campaign)
    if recording is not None and contexts is None:
        return replay_recording(campaign, lambda: file_items(recording), recording)
    if recording is None and contexts is not None:
        return replay_plain(campaign, contexts, outcomes, seed, delay)
    raise ValueError("give either a recording or contexts")
