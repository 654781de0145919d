"""Finds the Python objects that a campaign names."""

from importlib import import_module
from typing import Any

from satchel.contract.campaign.definition import CampaignError


def resolve(name: str, key: str) -> Any:
    """Import module:object. Importing runs the module, so call this only for a campaign that the operator gave."""
    module, _, attribute = name.partition(":")
    try:
        return getattr(import_module(module), attribute)
    except Exception as error:  # the user's module may fail in any way
        cause = f"{type(error).__name__}: {error}"
        raise CampaignError(f"{key}: cannot load {name} ({cause}); it must be on Python's path") from error
