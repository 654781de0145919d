import os
from pathlib import Path

import pytest

from support.provider import Provider

collect_ignore = ["router_cases.py"]  # it can be imported only in LiteLLM's environment

ENVIRONMENTS = Path(__file__).parents[2] / ".venv"
LOCAL_FILES = ("MODEL_COST_MAP", "ANTHROPIC_BETA_HEADERS", "AUTOROUTER_PRESETS", "BLOG_POSTS", "POLICY_TEMPLATES")


@pytest.fixture(scope="module")
def provider():
    yield (running := Provider())
    running.stop()


@pytest.fixture(scope="module")
def environment(request, provider):
    """The variables of a shell in LiteLLM's own environment, in which it fetches and reports nothing."""
    name = getattr(request, "param", "litellm")
    programs = Path(os.environ.get("LITELLM_ENVIRONMENT", ENVIRONMENTS / name), "bin")
    if not (programs / "litellm").exists():
        pytest.skip(f"LiteLLM needs its own environment: make .venv/{name}/.ready")
    return {
        **{name: os.environ[name] for name in ("HOME", "PYTHONPATH") if name in os.environ},
        **{f"LITELLM_LOCAL_{name}": "True" for name in LOCAL_FILES},
        "LITELLM_TELEMETRY_DISABLED": "true",
        "LITELLM_MODE": "PRODUCTION",  # so that it reads no .env file
        "HF_HUB_OFFLINE": "1",
        "OPENBLAS_NUM_THREADS": "1",
        "PATH": f"{programs}{os.pathsep}{os.environ['PATH']}",
        "PROVIDER_URL": provider.url,
        "PROVIDER_KEY": "provider-key",
        "SATCHEL_HTTP_TOKEN": "the-api-token",
        "SATCHEL_METRICS": "off",
    }
