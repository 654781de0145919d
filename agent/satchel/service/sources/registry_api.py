"""Asks a Schema Registry for one schema, over Confluent's REST API. Every call here blocks."""

import base64
import urllib.error
import urllib.request
from contextlib import suppress
from http.client import HTTPException
from typing import NamedTuple, TypeVar
from urllib.parse import quote

import msgspec

from satchel.service.config.settings import Settings
from satchel.service.sources.avro import AvroSchema

TIMEOUT_SECONDS = 5.0
MAX_REFERENCES = 200
MAX_REPLY_BYTES = 8 << 20
_NO_SUCH_THING = (400, 404, 410, 422)

T = TypeVar("T")


class SchemaKey(NamedTuple):
    """A registry with several contexts numbers each one's schemas separately, so an id alone is not enough."""

    id: int
    topic: str


class RegistryError(OSError):
    """The registry gave no answer about the schema. The message holds no credentials."""

    status = 0  # of its reply, if there was one


class NotFoundError(Exception):
    """The registry itself says that it has no such schema."""


class _UnusableError(Exception):
    pass


class _Reference(msgspec.Struct, frozen=True):
    """Its `name` is left out. It should be the type's full name, but a registry takes any, and reads the schema's."""

    subject: str
    version: int


class _Reply(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str | None = None
    references: list[_Reference] | None = None


class _Failure(msgspec.Struct):
    error_code: int


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect would take the password to whichever host it names."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None


def _decoded(body: bytes, kind: type[T]) -> T | None:
    with suppress(msgspec.DecodeError, UnicodeError, RecursionError):
        return msgspec.json.decode(body, type=kind)
    return None


class RegistryApi:
    def __init__(self, settings: Settings) -> None:
        self._settings, self.url = settings, settings.schema_registry

    def download(self, key: SchemaKey) -> AvroSchema | str:
        """The schema, or text that says why its records cannot be read. Raises NotFoundError or RegistryError."""
        try:
            reply = self._by_id(key)
            if reply.schema_type == "JSON":
                return "is for JSON, but the record is not a JSON object"
            if reply.schema_type not in (None, "AVRO"):
                return f"is of the type {reply.schema_type[:20]}, and Satchel reads only JSON and Avro"
            return AvroSchema(reply.schema, self._referenced(reply))
        except (_UnusableError, ValueError) as error:
            return str(error)

    def _by_id(self, key: SchemaKey) -> _Reply:
        """Some registries need the subject. Others refuse it, if the producer does not name it after the topic."""
        path = f"schemas/ids/{key.id}"
        refusals: list[Exception] = []
        for query in (f"?subject={quote(key.topic)}-value", ""):
            try:
                return self._schema(path + query)
            except NotFoundError as error:
                refusals.insert(0, error)
            except RegistryError as error:
                if error.status not in (403, *_NO_SUCH_THING):
                    raise
                refusals.append(error)
        raise refusals[0]

    def _referenced(self, reply: _Reply) -> list[str]:
        """The nearest first."""
        texts, wanted = dict[_Reference, str](), list(reply.references or ())
        for reference in wanted:
            if reference not in texts:
                if len(texts) >= MAX_REFERENCES:
                    raise _UnusableError(f"refers to over {MAX_REFERENCES} other schemas")
                subject = quote(reference.subject, safe="")
                found = self._schema(f"subjects/{subject}/versions/{reference.version}?deleted=true")
                texts[reference] = found.schema
                wanted += found.references or ()
        return list(texts.values())

    def _schema(self, path: str) -> _Reply:
        status, body = self._get(path)
        if status == 200 and len(body) > MAX_REPLY_BYTES:
            raise _UnusableError(f"has over {MAX_REPLY_BYTES:,} bytes")
        if status == 200 and (reply := _decoded(body, _Reply)):
            return reply
        if status in _NO_SUCH_THING and self._is_the_registrys(status, body):
            raise NotFoundError
        advice = "check SATCHEL_SCHEMA_REGISTRY" + "_USERNAME and its password" * (status in (401, 403))
        error = RegistryError(
            f"the schema registry at {self.url} answered {status} and gave no schema"
            + ("" if status >= 500 or status == 429 else f"; {advice}")
        )
        error.status = status
        raise error

    def _is_the_registrys(self, status: int, body: bytes) -> bool:
        """A proxy or a wrong URL gives 404 too. A registry's own code is the status and two more digits, as in 40403.

        One that has no such codes is known by a route that is always there.
        """
        if (failure := _decoded(body, _Failure)) and failure.error_code // 100 == status:
            return True
        status, body = self._get("schemas/types")
        return status == 200 and _decoded(body, list[str]) is not None

    def _get(self, path: str) -> tuple[int, bytes]:
        try:
            headers = {"Accept": "application/vnd.schemaregistry.v1+json, application/json"}
            if login := self._settings.registry_login():
                headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
            https = urllib.request.HTTPSHandler(context=self._settings.registry_tls())
            opener = urllib.request.build_opener(https, _NoRedirects)
            try:
                reply = opener.open(urllib.request.Request(f"{self.url}/{path}", None, headers), None, TIMEOUT_SECONDS)
            except urllib.error.HTTPError as refusal:
                reply = refusal
            with reply:
                return reply.status, reply.read(MAX_REPLY_BYTES + 1)
        except (OSError, HTTPException, ValueError) as error:
            cause = type(error).__name__ if isinstance(error, HTTPException) else getattr(error, "reason", error)
            raise RegistryError(f"cannot reach the schema registry at {self.url}: {cause}") from None
