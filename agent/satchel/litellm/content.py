"""Reads the content of a request or an answer, in the formats of OpenAI, Anthropic and Gemini."""

import base64
import re
import struct
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import litellm
from pydantic import BaseModel

from satchel.litellm.common import Fields

TOKENS_A_TURN = 3  # OpenAI's chat template adds these to each message, and once more for the answer
TOKENS_AN_IMAGE = 1600  # about the most that OpenAI and Anthropic charge at their usual resolutions
AUDIO_TOKENS_A_SECOND = 32  # Gemini's rate, which is above OpenAI's
LEAST_AUDIO_BYTES_A_SECOND = 4000  # of compressed speech
TOKENS_A_PAGE = 4000  # of a PDF, which providers read as text and as an image
LEAST_BYTES_A_PAGE = 5000
LONG_CHARACTERS = 4000
_PDF_STARTS = ("data:application/pdf;base64,", "JVBERi0")  # the second is "%PDF-" in base64
_TURNS = ("messages", "input", "contents", "prompt")
_BESIDE = (
    "system", "instructions", "systemInstruction", "tools", "functions", "response_format", "text", "query",
    "documents", "json",
)  # fmt: skip
_LABELS = ("type", "id", "status", "cache_control", "signature", "finish_reason", "finishReason", "role")


class Media(NamedTuple):
    images: int = 0
    audio_seconds: float = 0.0
    pdf: str = ""


class Size(NamedTuple):
    tokens: int  # of the text, the images and the documents
    audio_tokens: int
    has_images: bool
    cache_seconds: int  # the longest time for which the request asks the provider to cache a part of it


def turns_of(request: Fields) -> list[Any]:
    found: Any = next((request[name] for name in _TURNS if request.get(name)), [])
    return found if isinstance(found, list) else [found]


def _parts(value: Any) -> Iterator[str | Media]:
    if isinstance(value, BaseModel):
        value = dict(value)
    if isinstance(value, str):
        yield Media(pdf=value) if value.startswith(_PDF_STARTS) else value
    elif isinstance(value, int):  # a prompt may be given as token numbers
        yield str(value)
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _parts(each)
    elif isinstance(value, Mapping):
        if media := _media(value):
            yield media
        else:
            yield from _parts([each for name, each in value.items() if name not in _LABELS])


def _media(part: Fields) -> Media | None:
    kind, data = part.get("mimeType") or part.get("mime_type") or part.get("type"), part.get("data")
    if kind == "input_audio" and isinstance(audio := part.get("input_audio"), Mapping):
        return Media(audio_seconds=_seconds(str(audio.get("data"))))
    if isinstance(kind, str) and kind.startswith("audio/"):
        return Media(audio_seconds=_seconds(str(data)))
    if isinstance(kind, str) and (kind in ("image", "image_url", "input_image") or kind.startswith("image/")):
        return Media(images=1)
    return None


def _seconds(encoded: str) -> float:
    """Only a WAV file states its rate in a fixed place. Any other is taken to be as long as it can be."""
    rate = 0
    with suppress(ValueError, struct.error):
        riff, _, _, _, stated = struct.unpack("<4s4s8s12sI", base64.b64decode(encoded[:44])[:32])
        rate = stated if riff == b"RIFF" else 0
    return len(encoded) * 0.75 / (rate or LEAST_AUDIO_BYTES_A_SECOND)


def _pages(encoded: str) -> int:
    """Where the list of pages is compressed, the file is taken to have as many as it can."""
    with suppress(ValueError):
        if listed := re.findall(rb"/Type\s*/Page\b", base64.b64decode(encoded.rpartition(",")[2])):
            return len(listed)
    return 1 + int(len(encoded) * 0.75 / LEAST_BYTES_A_PAGE)


def text_of(value: Any) -> str:
    text = "\n".join(part for part in _parts(value) if isinstance(part, str))
    return text.encode(errors="replace").decode()  # half of a surrogate pair is no valid JSON text


def last_prompt(request: Fields) -> str:
    """The text of the last message from the user, without its files and the results of tools."""
    for turn in reversed(turns_of(request)):
        if isinstance(turn, str):
            return text_of(turn)
        if isinstance(turn, Mapping) and turn.get("role", "user" if "parts" in turn else None) == "user":
            content = turn.get("content") or turn.get("parts") or ""
            parts = content if isinstance(content, list) else [content]
            return text_of([part.get("text") if isinstance(part, Mapping) else part for part in parts])
    return ""


def transcript(request: Fields) -> str:
    """The instructions and all the turns, each after its speaker's role."""
    system = {"role": "system", "content": [request.get(name) for name in _BESIDE[:3]]}
    turns = [turn if isinstance(turn, Mapping) else {"content": turn} for turn in (system, *turns_of(request))]
    return "\n".join(text_of(f"{turn.get('role', 'user')}: {text}") for turn in turns if (text := text_of(turn)))


def answer_of(response: Any) -> str:
    fields = dict(response) if isinstance(response, BaseModel | Mapping) else {}
    for choice in (fields.get("choices") or fields.get("candidates") or ())[:1]:
        fields = dict(choice)
    fields = dict(fields.get("message") or fields)
    return text_of([fields.get(name) for name in ("content", "tool_calls", "output")]) or text_of(fields.get("text"))


def _cache_seconds(value: Any) -> int:
    if isinstance(value, Mapping):
        if isinstance(control := value.get("cache_control") or value.get("control"), Mapping):
            return max(3600 if control.get("ttl") == "1h" else 300, _cache_seconds(value.get("content")))
        value = list(value.values())
    return max(map(_cache_seconds, value), default=0) if isinstance(value, list) else 0


def is_long(request: Fields) -> bool:
    """Whether measuring it would hold other requests up for longer than a thread takes to start on it."""
    parts = _parts([request.get(name) for name in (*_TURNS, *_BESIDE)])
    return sum(len(part if isinstance(part, str) else part.pdf) for part in parts) > LONG_CHARACTERS


def size_of(request: Fields) -> Size:
    """No model is named and no image is measured, as either could make LiteLLM download something."""
    turns, beside = turns_of(request), [request[name] for name in _BESIDE if request.get(name)]
    parts = list(_parts(turns))
    media = [part for part in parts if isinstance(part, Media)]
    text = text_of([[part for part in parts if isinstance(part, str)], list(map(str, beside))])
    images, messages = sum(each.images for each in media), sum(isinstance(turn, Mapping) for turn in turns)
    tokens = litellm.token_counter(text=text) + messages + TOKENS_A_TURN * (messages + 1) + TOKENS_AN_IMAGE * images
    tokens += TOKENS_A_PAGE * sum(_pages(each.pdf) for each in media if each.pdf)
    cached = [turns, beside, {"cache_control": request.get("cache_control")}]
    injected = request.get("cache_control_injection_points")
    return Size(
        tokens=int(tokens),
        audio_tokens=round(AUDIO_TOKENS_A_SECOND * sum(each.audio_seconds for each in media)),
        has_images=images > 0,
        cache_seconds=max(_cache_seconds([cached, injected]), 300 if injected else 0),
    )
