import os
from pathlib import Path

import pytest

from support.gateway import running_gateway
from support.provider import Provider

collect_ignore = ["request_cases.py", "router_cases.py"]  # they can be imported only in LiteLLM's environment

ENVIRONMENTS = Path(__file__).parents[2] / ".venv"
LOCAL_FILES = ("MODEL_COST_MAP", "ANTHROPIC_BETA_HEADERS", "AUTOROUTER_PRESETS", "BLOG_POSTS", "POLICY_TEMPLATES")
DEFAULT_ADDRESSES = ("OPENAI_API_BASE", "OPENAI_BASE_URL", "ANTHROPIC_API_BASE", "GEMINI_API_BASE", "COHERE_API_BASE")
TOKEN = "the-api-token"


@pytest.fixture(scope="session")
def provider():
    yield (running := Provider())
    running.stop()


def _environment(name, provider):
    """The variables of a shell in LiteLLM's own environment, in which it fetches and reports nothing."""
    programs = Path(os.environ.get("LITELLM_ENVIRONMENT", ENVIRONMENTS / name), "bin")
    if not (programs / "litellm").exists():
        pytest.skip(f"LiteLLM needs its own environment: make .venv/{name}/.ready")
    return {
        **{name: os.environ[name] for name in ("HOME", "PYTHONPATH") if name in os.environ},
        **{f"LITELLM_LOCAL_{name}": "True" for name in LOCAL_FILES},
        **dict.fromkeys(DEFAULT_ADDRESSES, provider.url),
        "LITELLM_TELEMETRY_DISABLED": "true",
        "LITELLM_MODE": "PRODUCTION",  # so that it reads no .env file
        "HF_HUB_OFFLINE": "1",
        "OPENBLAS_NUM_THREADS": "1",
        "PATH": f"{programs}{os.pathsep}{os.environ['PATH']}",
        "PROVIDER_URL": provider.url,
        "PROVIDER_KEY": "provider-key",
        "SATCHEL_HTTP_TOKEN": TOKEN,
        "SATCHEL_METRICS": "off",
    }


@pytest.fixture(params=["litellm", "litellm-new"])
def environment(request, provider):
    return _environment(request.param, provider)


@pytest.fixture(scope="session")
def gateway(tmp_path_factory, provider):
    """One proxy serves all the tests, as it takes long to start."""
    with running_gateway(tmp_path_factory.mktemp("litellm"), _environment("litellm", provider), provider) as running:
        yield running
