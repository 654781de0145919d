"""Checks the field forget of a control event."""

import math

from satchel.contract.campaign.definition import Campaign
from satchel.contract.events import Forget
from satchel.contract.forgetting import Erasure, pseudonym
from satchel.core.events.addresses import key_of
from satchel.core.events.parsed import BadEventError

MAX_SUBJECTS = 10_000


def erasure_of(forget: Forget, campaign: Campaign) -> Erasure:
    if (forget.subject is None) == (forget.since is None and forget.until is None):
        raise BadEventError('forget: should have either "subject", or "since" and "until"')
    if forget.subject is None:
        erasure = Erasure([], forget.since or 0.0, math.inf if forget.until is None else forget.until)
        if erasure.since >= erasure.until:
            raise BadEventError("forget: since should be before until")
        return erasure
    if campaign.subject is None:
        raise BadEventError('forget.subject: the campaign does not say which feature that is; add subject = "user"')
    subjects = forget.subject if isinstance(forget.subject, list | tuple) else [forget.subject]
    if len(subjects) > MAX_SUBJECTS:
        raise BadEventError(f"forget.subject: has {len(subjects):,}, and one event takes up to {MAX_SUBJECTS:,}")
    keys = [key_of("forget.subject", subject) or "" for subject in subjects]
    if not (keys and all(keys)):
        raise BadEventError("forget.subject: is empty")
    return Erasure([pseudonym(campaign.name, key) for key in keys])
