"""The service's settings. They come from arguments, or else from SATCHEL_* environment variables."""

import ipaddress
import logging
import re
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, SecretStr, ValidationError, field_validator, model_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from satchel.contract.campaign.fields import Seconds
from satchel.contract.errors import explain, shown
from satchel.contract.times import parse_duration
from satchel.service.config.registry import RegistrySettings
from satchel.service.config.security import PASSWORDS, Security

log = logging.getLogger("satchel")

DEFAULT_METRICS = "127.0.0.1:9464"
MAX_PARTITIONS = 256
MAX_COPIES = 2**15 - 1  # the most that Kafka's protocol can state


class SettingsError(ValueError):
    """The message names the setting and the fix."""


def host_and_port(address: str) -> tuple[str, int]:
    found = re.fullmatch(r"(?:(\[[0-9A-Fa-f:]+\]|[\w.-]*):)?(\d{1,5})", address.strip())
    if not found or int(found[2]) > 65535:
        raise ValueError(f"{shown(address.rpartition('@')[2])} should be HOST:PORT")
    return (found[1] or "127.0.0.1").strip("[]"), int(found[2])


def _is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


class Settings(BaseSettings, RegistrySettings):
    model_config = SettingsConfigDict(
        env_prefix="SATCHEL_", env_ignore_empty=True, frozen=True, hide_input_in_errors=True
    )

    kafka: str | None = None
    bus: Path | None = None
    state_dir: Path | None = None
    metrics: str | None = None  # None is the default address or else any free port; "off" is no port
    http: str | None = None
    http_token: SecretStr | None = None
    http_tokens_file: Path | None = None
    keep_alive: Seconds = 75  # longer than most load balancers keep a connection, so that they close it first
    drain: Annotated[float, Field(ge=0, le=3600), BeforeValidator(parse_duration)] = 5
    watch: bool = False
    partitions: int | None = Field(None, ge=1, le=MAX_PARTITIONS)
    replication_factor: int | None = Field(None, ge=1, le=MAX_COPIES)
    seed: int = 0
    warm_start: Path | None = None
    skip_lost: bool = False
    solve_timeout: Seconds = 300
    session_timeout: Seconds | None = None
    learners: int = Field(2, ge=1, le=256)  # processes

    @field_validator("kafka")
    @classmethod
    def _normalise_brokers(cls, addresses: str | None) -> str | None:
        if not addresses:
            return None
        brokers = [host_and_port(address) for address in addresses.split(",")]
        return ",".join(f"[{host}]:{port}" if ":" in host else f"{host}:{port}" for host, port in brokers)

    @field_validator("metrics", "http")
    @classmethod
    def _check_address(cls, address: str | None) -> str | None:
        if address not in (None, "off"):
            host_and_port(address or "")
        return address

    @property
    def http_api(self) -> tuple[str, str | None] | None:
        """The HTTP API's address and token, if it is on. Only a command that serves may be refused for them."""
        if self.http is None or self.http == "off":
            return None
        token = self.http_token.get_secret_value().strip() if self.http_token else None
        if not (token or self.http_tokens_file or _is_loopback(host_and_port(self.http)[0])):
            raise SettingsError(
                f"http: whoever can reach {self.http} could spend the budgets; "
                "set SATCHEL_HTTP_TOKEN, or listen on 127.0.0.1"
            )
        return self.http, token

    @model_validator(mode="after")
    def _require_one_bus(self) -> Self:
        if self.kafka is not None and self.bus is not None:
            raise ValueError("name one bus: both --kafka (or SATCHEL_KAFKA) and --bus (or SATCHEL_BUS) are set")
        if self.kafka is None and self.bus is None:
            raise ValueError("name one bus: --kafka HOST:PORT (SATCHEL_KAFKA) or --bus FILE (SATCHEL_BUS)")
        return self

    @classmethod
    def resolve(cls, **given: Any) -> Self:
        """Build and check the settings. An argument that is None counts as not given.

        A bus or a password can be set in two ways. An argument for either way overrides the variables of both.
        """
        given = {name: value for name, value in given.items() if value is not None}
        if given.keys() & {"kafka", "bus"}:
            given = {"kafka": None, "bus": None} | given
        security_arguments = sorted(given.keys() & Security.model_fields.keys())
        for password in PASSWORDS:
            if given.keys() & (alternatives := {password, f"{password}_file"}):
                given = dict.fromkeys(alternatives) | given
        try:
            settings = cls(**given)
            options = settings.client_options() if settings.kafka else {}
            if settings.schema_registry:  # a mistake in these would otherwise show only at the first Avro record
                settings.registry_login()
                settings.registry_tls()
        except ValidationError as error:
            raise SettingsError("\n".join(explain(error))) from None
        except ValueError as error:
            raise SettingsError(str(error)) from None
        if settings.bus and security_arguments:  # variables may be meant for another command, but arguments are not
            raise SettingsError(f"{security_arguments[0]}: is for Kafka, and the embedded bus has no use for it")
        if settings.protocol == "SASL_PLAINTEXT" and options.get("sasl_mechanism") == "PLAIN":
            log.warning("the SASL password is sent unencrypted, as SATCHEL_SECURITY_PROTOCOL is sasl_plaintext")
        if settings.protocol == "SASL_PLAINTEXT" and options.get("sasl_mechanism") == "OAUTHBEARER":
            log.warning("the SASL token is sent unencrypted, as SATCHEL_SECURITY_PROTOCOL is sasl_plaintext")
        return settings
