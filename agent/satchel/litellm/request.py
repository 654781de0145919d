"""Who sent a request, and which conversation it continues."""

import hashlib
import uuid
from collections.abc import Mapping
from typing import Any, NamedTuple

from litellm.constants import SESSION_ID_GENERATED_METADATA_KEY
from litellm.responses.utils import ResponsesAPIRequestUtils

from satchel.litellm.common import Fields, Recent
from satchel.litellm.content import answer_of, text_of, turns_of

PROMPT_END = 2000  # the learner reads this many characters of each end of a text, so no more are stored


def all_metadata(request: Fields) -> list[dict[str, Any]]:
    """The Router's notes are in the first. On some routes the proxy's are in the other."""
    return [each for name in ("litellm_metadata", "metadata") if isinstance(each := request.get(name), dict)]


def metadata_of(request: Fields) -> dict[str, Any]:
    return next(filter(None, all_metadata(request)), {})


def clipped(text: str, end: int = PROMPT_END) -> str:
    return text[:end] + text[-end:] if len(text) > 2 * end else text


def caller_of(request: Fields) -> dict[str, str]:
    notes = {name: value for each in reversed(all_metadata(request)) for name, value in each.items()}
    # The proxy's callers write metadata too, so there only their key may choose an account. JSON cannot forge it.
    keys = [key for each in all_metadata(request) if hasattr(key := each.get("user_api_key_auth"), "team_id")]
    if keys:
        team, user = keys[0].team_id, keys[0].user_id  # type: ignore[union-attr]
    elif "user_api_key_team_id" in notes:
        team, user = notes["user_api_key_team_id"], notes.get("user_api_key_user_id")
    else:
        team, user = notes.get("team"), notes.get("user")
    caller = {"team": team, "user": user, "end_user": notes.get("user_api_key_end_user_id") or request.get("user")}
    return {name: clipped(text_of(str(value))) for name, value in caller.items() if value is not None}


def stored_at(response_id: object) -> tuple[str, str | None]:
    """The provider's own id of a stored response, and the deployment that has it."""
    parts = ResponsesAPIRequestUtils.decode_responses_api_response_id(str(response_id))
    return parts.get("response_id") or str(response_id), parts.get("model_id")


class StoredResponse(NamedTuple):
    conversation: str
    tokens: int


class Conversation(NamedTuple):
    name: str
    turns: bytes | None = None  # the digest of those so far, where they are what names it


class Conversations:
    """Names conversations by a session's id, by a chain of stored responses, or by their turns.

    A chat's next request begins with all of its last one, and then the answer. A chat that continues none is named
    after its opening, on which a proxy's processes agree. Where openings recur, as with fixed examples in a prompt, the
    later chats get names of their own, or they would all be one.
    """

    def __init__(self) -> None:
        self._by_turns: Recent[bytes, str] = Recent()
        self._openings: Recent[bytes, None] = Recent()
        self._responses: Recent[str, StoredResponse] = Recent()

    def of(self, request: Fields, caller: Fields) -> Conversation:
        digest = _extended(b"", repr(caller))
        if session := _session_of(request):
            return Conversation(_extended(digest, str(session)).hex())
        if previous := self._previous(request):
            return Conversation(previous.conversation)
        name = opening = None
        for turn in turns_of(request):
            name = self._by_turns.get(digest, name)
            if isinstance(turn, Mapping) and turn.get("role") in ("assistant", "model"):
                opening = opening or digest
            digest = _extended(digest, turn)
        if name is None:
            name = uuid.uuid4().hex if (opening := opening or digest) in self._openings else opening.hex()
            self._openings[opening] = None
        if turns_of(request):
            self._by_turns[digest] = name
        return Conversation(name, digest)

    def stored_tokens(self, request: Fields) -> int | None:
        """What the provider adds to the prompt from its own store, or None if that is not known."""
        if previous := self._previous(request):
            return previous.tokens
        return None if request.get("previous_response_id") or request.get("conversation") else 0

    def note_answer(self, conversation: Conversation, response: Any) -> None:
        if conversation.turns:
            self._by_turns[_extended(conversation.turns, answer_of(response))] = conversation.name
        tokens = getattr(getattr(response, "usage", None), "total_tokens", None)
        if getattr(response, "object", None) == "response" and tokens:
            self._responses[stored_at(response.id)[0]] = StoredResponse(conversation.name, tokens)

    def _previous(self, request: Fields) -> StoredResponse | None:
        return self._responses.get(stored_at(named)[0]) if (named := request.get("previous_response_id")) else None


def _extended(digest: bytes, turn: Any) -> bytes:
    return hashlib.blake2b(digest + text_of(turn).encode(), digest_size=16).digest()


def _session_of(request: Fields) -> object:
    if any(each.get(SESSION_ID_GENERATED_METADATA_KEY) for each in all_metadata(request)):
        named = []  # the proxy made one up for this request alone
    else:
        named = [*(each.get("session_id") for each in all_metadata(request)), request.get("litellm_session_id")]
    stored = request.get("conversation")
    return next(filter(None, [*named, stored.get("id") if isinstance(stored, Mapping) else stored]), None)
