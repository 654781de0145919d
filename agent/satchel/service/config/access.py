"""Which campaigns each of the HTTP API's tokens may use. No message here shows a token."""

import hashlib
import tomllib
from pathlib import Path

from satchel.contract.errors import shown
from satchel.contract.text import read_lines
from satchel.service.config.settings import SettingsError

Scope = frozenset[str] | None  # None is every campaign


def _digest(token: str) -> bytes:
    """A look-up by digest takes no longer for a token that is nearly right."""
    return hashlib.sha256(token.strip().encode(errors="replace")).digest()


class Access:
    def __init__(self, token: str | None, file: Path | None = None) -> None:
        """`token` is for every campaign. Raises SettingsError."""
        self._token, self.file = token, file
        self.needs_token = bool(token or file)
        self.reload()

    def reload(self) -> None:
        """Raises SettingsError, and then keeps the tokens that it had."""
        try:
            scopes = _read(self.file) if self.file else {}
        except (OSError, ValueError, RecursionError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            raise SettingsError(f"http_tokens_file: {self.file}: {cause}") from None
        self._scopes: dict[bytes, Scope] = {**scopes, **({_digest(self._token): None} if self._token else {})}

    def scope(self, token: str) -> Scope:
        """Raises KeyError for an unknown token."""
        return self._scopes[_digest(token)]


def _read(path: Path) -> dict[bytes, frozenset[str]]:
    with path.open("rb") as file:
        text = "\n".join(read_lines(file)) + "\n"
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"is not valid TOML ({str(error).rpartition('(')[2]}") from None
    scopes: dict[bytes, frozenset[str]] = {}
    for place, (name, table) in enumerate(tables.items(), 1):
        match table:
            case {"token": str(token), "campaigns": list(campaigns), **rest} if (
                token.strip() and not rest and all(isinstance(each, str) for each in campaigns)
            ):
                if _digest(token) in scopes:
                    raise ValueError(f"{shown(name)} has the same token as an earlier table")
                scopes[_digest(token)] = frozenset(campaigns)
            case _:
                raise ValueError(f'entry {place} should be a [table] with token = "..." and campaigns = ["...", ...]')
    return scopes
