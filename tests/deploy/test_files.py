"""Checks the deployment files that the tests cannot run, against their schemas and against Satchel."""

import json
import re
import runpy
import tomllib
from importlib.resources import files
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import typer
import yaml

from satchel import Campaign
from satchel.cli.main import app
from satchel.service.campaign_service import FINISH_SECONDS, STOP_SECONDS
from satchel.service.config.settings import Settings
from satchel.service.telemetry.metrics import CATALOGUE

DEPLOY = Path(__file__).parents[2] / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
MANIFESTS = [
    manifest
    for name in yaml.safe_load((DEPLOY / "kubernetes/kustomization.yaml").read_text())["resources"]
    for manifest in yaml.safe_load_all((DEPLOY / "kubernetes" / name).read_text())
]
STOPPING_SECONDS = Settings.model_fields["drain"].default + FINISH_SECONDS + STOP_SECONDS


def check_worker(arguments, variables, campaign):
    command, *rest = arguments
    typer.main.get_command(app).commands[command].make_context(command, rest)
    assert set(variables) <= {f"SATCHEL_{field.upper()}" for field in Settings.model_fields}
    assert Campaign.model_validate(tomllib.loads(campaign)).cautions() == []


@pytest.mark.filterwarnings("ignore:Prefer using dashboardv2")
def test_the_dashboard_is_what_its_generator_writes():
    written = runpy.run_path(str(DEPLOY / "grafana/dashboard.py"))["as_json"]()
    assert (DEPLOY / "grafana/satchel.json").read_text() == written, "run `make dashboard`"


def test_the_rules_name_only_series_that_exist():
    rules = "".join(path.read_text() for path in (DEPLOY / "rules").iterdir())
    named = set(re.findall(r"(?<![:\w])(satchel_\w+?)(?:_count|_bucket)?\b", rules))
    [summed] = re.findall(r"'satchel_\(([\w|]+)\)'", re.sub(r"\\\n *", "", rules))
    assert named | {f"satchel_{name}" for name in summed.split("|")} <= {series.name for series in CATALOGUE}
    assert set(re.findall(r'of="(\w+)"', rules)) <= {name.removesuffix("_total") for name in summed.split("|")}


def test_compose_fits_its_schema_mounts_what_exists_and_publishes_on_loopback():
    schema = files("check_jsonschema") / "builtin_schemas/vendor/compose-spec.json"
    jsonschema.validate(COMPOSE, json.loads(schema.read_text()))
    for service in COMPOSE["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        for source in (volume.split(":")[0] for volume in service["volumes"]):
            assert (DEPLOY / source).exists() if source.startswith(".") else source in COMPOSE["volumes"]


def test_compose_runs_commands_that_satchel_accepts():
    for service in (COMPOSE["services"][name] for name in ("satchel", "traffic")):
        source, target, _ = service["volumes"][0].split(":")
        assert target in service["command"]
        check_worker(service["command"], service["environment"], (DEPLOY / source).read_text())
    assert int(COMPOSE["services"]["satchel"]["stop_grace_period"].removesuffix("s")) > STOPPING_SECONDS


def test_the_manifests_fit_the_schemas_of_kubernetes():
    for manifest in MANIFESTS:
        kubernetes_validate.validate(manifest, "1.33", strict=True)


def test_the_pod_runs_a_command_that_satchel_accepts():
    configs = {each["metadata"]["name"]: each["data"] for each in MANIFESTS if each["kind"] == "ConfigMap"}
    [pod] = [each["spec"]["template"]["spec"] for each in MANIFESTS if each["kind"] == "Deployment"]
    [container] = pod["containers"]
    variables = [*configs["satchel-settings"], *(variable["name"] for variable in container["env"])]
    check_worker(container["args"], variables, configs["satchel-campaign"]["campaign.toml"])
    _, pre_stop_seconds = container["lifecycle"]["preStop"]["exec"]["command"]
    assert pod["terminationGracePeriodSeconds"] > int(pre_stop_seconds) + STOPPING_SECONDS
