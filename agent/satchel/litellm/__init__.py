"""The plug-in for LiteLLM. A `Router`'s user makes a `Plugin`, and a proxy's config names `satchel.litellm.plugin`."""

import os
import sys
from collections.abc import Collection
from functools import cache

from satchel.contract.errors import install_command, unknown

try:
    import litellm
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(f"satchel.litellm needs LiteLLM: `{install_command('litellm')}`") from error

from satchel.litellm.common import warn_once
from satchel.litellm.hooks import Plugin

__all__ = ["Plugin"]


@cache
def _from_proxy_config() -> Plugin:
    if not (groups := litellm.callback_settings.get("satchel")):
        raise ValueError("the proxy's config needs callback_settings.satchel; see docs/how-to/litellm.md")
    plugin = Plugin(groups)
    _check_groups(groups)
    return plugin


def _check_groups(groups: Collection[str]) -> None:
    """Under a misspelt name, the group's requests would be charged to no budget."""
    server = sys.modules.get("litellm.proxy.proxy_server")
    config = server.proxy_config.get_config_state() if server else {}
    for each in config.get("model_list") or ():
        if each["model_name"] in groups and each["litellm_params"].get("use_in_pass_through"):
            warn_once(f"use_in_pass_through lets calls use the keys of {each['model_name']!r} with no budget")
    if "DATABASE_URL" in os.environ or "database_url" in (config.get("general_settings") or {}):
        return  # a database may hold more groups
    known = [each["model_name"] for each in config.get("model_list") or ()]
    for name in groups if known else ():
        if name not in known:
            raise ValueError(f"callback_settings.satchel: {unknown('model group', name, known)}")


def __getattr__(name: str) -> Plugin:
    if name != "plugin":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _from_proxy_config()
