"""Tokens for SASL/OAUTHBEARER, from an OAuth 2 server or from AWS's credentials.

No message here shows a secret or a token.
"""

import asyncio
import logging
import re
import ssl
import time
from abc import abstractmethod
from base64 import b64encode
from collections.abc import Mapping
from urllib.parse import quote_plus

import aiohttp
import msgspec
from aiokafka.abc import AbstractTokenProvider

from satchel.contract.errors import install_command

FETCH_SECONDS = 8.0
RETRY_SECONDS = 1.0  # aiokafka reconnects every few milliseconds, which no token server should have to bear
RENEW_AT = 0.5  # of a token's life
UNSTATED_LIFE_SECONDS = 60.0
MAX_REPLY_BYTES = 1 << 20


class TokenError(OSError):
    """aiokafka takes an OSError for a failed connection and tries again. Any other error would end its tasks."""


class TokenRefusedError(TokenError):
    """Trying again cannot help."""


class TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    """All connections share one token. If it cannot be renewed, it is used until it expires."""

    advice: str  # for when Kafka refuses the token

    def __init__(self) -> None:
        self._token, self._failure = "", TokenError()
        self._renew_at = self._expires_at = 0.0
        self._fetching = asyncio.Lock()

    @abstractmethod
    async def _fetch(self) -> tuple[str, float]:
        """A new token, and its life in seconds."""

    async def token(self) -> str:
        async with self._fetching:
            if (now := time.time()) >= self._renew_at:
                try:
                    self._token, life = await self._fetch()
                    self._renew_at, self._expires_at = now + RENEW_AT * life, now + life
                    return self._token
                except TokenError as error:
                    self._failure, self._renew_at = error, time.time() + RETRY_SECONDS
            if time.time() >= self._expires_at:
                raise self._failure.with_traceback(None)
            return self._token


class _Reply(msgspec.Struct):
    access_token: str = ""
    expires_in: float | None = None
    error: str = ""


class ClientCredentials(TokenProvider):
    """The client credentials grant of RFC 6749, section 4.4."""

    advice = "check SATCHEL_SASL_SCOPE and SATCHEL_SASL_EXTENSIONS, and the issuer and audience that the broker expects"

    def __init__(
        self, url: str, client: str, secret: str, scope: str | None, extensions: Mapping[str, str], tls: ssl.SSLContext
    ) -> None:
        super().__init__()
        self._url, self._extensions, self._tls = url, extensions, tls
        self._form = {"grant_type": "client_credentials"} | ({"scope": scope} if scope else {})
        login = b64encode(f"{quote_plus(client)}:{quote_plus(secret)}".encode()).decode()
        self._headers = {"Authorization": f"Basic {login}", "Accept": "application/json"}

    def extensions(self) -> Mapping[str, str]:
        return self._extensions

    async def _fetch(self) -> tuple[str, float]:
        status, body = await self._post()
        if status >= 500 or status in (408, 429):
            raise TokenError(f"the token endpoint answered with status {status}")
        try:
            reply = msgspec.json.decode(body, type=_Reply, strict=False)  # some servers quote the number
        except msgspec.DecodeError:
            reply = _Reply()
        if status in (400, 401, 403):
            code = (
                f" ({reply.error})" if re.fullmatch(r"(invalid|unauthorized|unsupported)_[a-z_]+", reply.error) else ""
            )
            raise TokenRefusedError(
                f"the token endpoint refused the client{code}; "
                "check SATCHEL_SASL_USERNAME, SATCHEL_SASL_PASSWORD and SATCHEL_SASL_SCOPE"
            )
        if status != 200 or not re.fullmatch(r"[!-~]+", reply.access_token):
            raise TokenRefusedError(f"SATCHEL_SASL_TOKEN_URL gave no access token (status {status}); check the address")
        return reply.access_token, reply.expires_in or UNSTATED_LIFE_SECONDS

    async def _post(self) -> tuple[int, bytes]:
        is_encrypted = self._url.startswith("https:")  # otherwise a proxy would see the secret
        try:
            async with (
                asyncio.timeout(FETCH_SECONDS),
                aiohttp.ClientSession(headers=self._headers, trust_env=is_encrypted) as session,
                session.post(self._url, data=self._form, ssl=self._tls, allow_redirects=False) as response,
            ):
                body = b""
                while len(body) < MAX_REPLY_BYTES and (part := await response.content.readany()):
                    body += part
                return response.status, body
        except aiohttp.ClientConnectorCertificateError as error:
            reason = getattr(error.certificate_error, "verify_message", "")
            raise TokenRefusedError(f"the token endpoint's TLS certificate is not trusted ({reason})") from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise TokenError(f"the token endpoint did not answer ({type(error).__name__})") from None


class MskIam(TokenProvider):
    """Amazon MSK takes a signed request as the token. AWS's usual chain of sources supplies the credentials."""

    advice = "check SATCHEL_SASL_AWS_REGION, and that the role may use kafka-cluster:Connect"

    def __init__(self, region: str) -> None:
        super().__init__()
        try:
            from aws_msk_iam_sasl_signer.MSKAuthTokenProvider import generate_auth_token
        except ImportError:
            command = install_command("aws-msk-iam-sasl-signer-python")
            raise ValueError(f"aws-msk-iam needs AWS's signer: `{command}`") from None
        self._region, self._sign = region, generate_auth_token
        logging.getLogger("botocore.auth").setLevel(logging.INFO)  # at the debug level it logs the signature

    async def _fetch(self) -> tuple[str, float]:
        try:
            token, expires_ms = await asyncio.to_thread(self._sign, self._region)
        except Exception as error:  # each source has errors of its own, and having none gives an AttributeError
            raise TokenError(
                f"found no usable AWS credentials ({type(error).__name__}); "
                "give the process a role, or set AWS_PROFILE or AWS_ACCESS_KEY_ID"
            ) from None
        return token, expires_ms / 1000 - time.time()
