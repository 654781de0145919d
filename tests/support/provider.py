"""A provider of language models on loopback, with the APIs of OpenAI, Anthropic and Gemini. It keeps its own bills.

An answer is its model's name. These words in a prompt change what the models `small` and `large` do:

| BREAK  | a stream breaks off                      |
| SLOW   | no answer comes                          |
| DOWN   | status 503                               |
| FLAKY  | status 503, the first time               |
| FILTER | the answer is filtered, and still billed |
"""

import base64
import hashlib
import json
import threading
import time
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

USD_PER_TOKEN = {"small": (1e-6, 2e-6), "large": (20e-6, 40e-6), "spare": (50e-6, 90e-6), "judge": (1e-6, 2e-6)}
USD_PER_ITEM = 0.004  # an image, a search or a second of sound
USD_PER_CHARACTER = 15e-6  # of speech, as in LiteLLM's table for tts-1
SMALL_WINDOW = 1000  # words


class Bill(NamedTuple):
    model: str
    usd: float
    prompt: str


class Provider(ThreadingHTTPServer):
    request_queue_size = 64

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.root = f"http://127.0.0.1:{self.server_port}"
        self.url = f"{self.root}/v1"
        self.bills, self.refusals, self.judged, self.batches, self.stored, self.failed = [], [], [], [], {}, set()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def stop(self):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def _send(self, body, status=200, kind="application/json"):
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.end_headers()
        self.wfile.write((body if isinstance(body, str) else json.dumps(body)).encode())

    def _stream(self, events, end=""):
        names = [f"event: {event['type']}\n" if "type" in event else "" for event in events]
        text = "".join(f"{name}data: {json.dumps(event)}\n\n" for name, event in zip(names, events, strict=True))
        self._send(text + end, kind="text/event-stream")

    def _refuse(self, status, message):
        self.server.refusals.append(status)
        self._send({"error": {"message": message, "type": "invalid_request_error"}}, status)

    def _stored(self):
        return self.server.stored.get(self.path.partition("?")[0].split("/")[3])

    def _realtime(self):
        """A WebSocket on which one response is done at once."""
        key = f"{self.headers['Sec-WebSocket-Key']}258EAFA5-E914-47DA-95CA-C5AB0DC85B11".encode()  # as in RFC 6455
        accept = base64.b64encode(hashlib.sha1(key).digest())
        head = b"HTTP/1.1 101 \r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Accept: %s\r\n\r\n"
        self.model, self.prompt, self.counts = self.path.rpartition("=")[2], "", (10, 20)
        self._bill()
        usage = self._usage("input_tokens", "output_tokens", "total_tokens")
        event = json.dumps({"type": "response.done", "response": {"output": [], "usage": usage}}).ljust(200).encode()
        self.wfile.write(head % accept + b"\x81\x7e" + len(event).to_bytes(2) + event + b"\x88\x02\x03\xe8")

    def do_GET(self):
        if "/realtime" in self.path:
            return self._realtime()
        if self.path.endswith("/models") or "/input_items" in self.path:
            return self._send({"object": "list", "data": [], "has_more": False})
        return self._send(found) if (found := self._stored()) else self._refuse(404, "no such response")

    def do_DELETE(self):
        self._send({"id": self.server.stored.pop(self._stored()["id"])["id"], "object": "response", "deleted": True})

    def do_POST(self):
        text = self.rfile.read(int(self.headers["Content-Length"] or 0)).decode(errors="replace")
        route = self.path.partition("?")[0].rpartition("/")[2]
        request = json.loads(text) if text.startswith("{") else {}
        if route in ("input_tokens", "count_tokens"):
            return self._send({"object": "response.input_tokens", "input_tokens": 9})
        if route == "cancel":
            return self._send(self._stored())
        if route in ("files", "batches", "runs"):
            self.server.batches += [route] * (route != "files")
            job = {
                "completion_window": "24h",
                "endpoint": "/v1/responses",
                "input_file_id": "f",
                "status": "validating",
            }
            file = {"bytes": 1, "filename": "f", "purpose": "batch", "object": "file", "status": "uploaded"}
            return self._send(
                {"id": "id-1", "created_at": 1, **(file if route == "files" else job | {"object": "batch"})}
            )
        self.model = request.get("model") or (route.partition(":")[0] if ":" in route else "small")
        asked = next((request[name] for name in ("messages", "input", "contents", "prompt") if name in request), "")
        last = asked[-1] if isinstance(asked, list) else asked
        self.prompt = str(last.get("content", last) if isinstance(last, dict) else last)
        self.counts = len(self.prompt.split()) + 7, 60 + len(self.prompt) % 40
        self.asks = self.prompt if self.model in ("small", "large") else ""
        if (
            "DOWN" in self.asks
            or self.model == "down"
            or ("FLAKY" in self.asks and self.asks not in self.server.failed)
        ):
            self.server.failed.add(self.asks)
            return self._refuse(503, "overloaded")
        if "SLOW" in self.asks:
            return time.sleep(2)
        if self.model == "small" and len(text.split()) > SMALL_WINDOW:
            return self._refuse(400, f"This model's maximum context length is {SMALL_WINDOW} tokens.")
        if "/chat/" in self.path:
            return self._chat(request)
        return getattr(self, "_gemini" if ":" in route else f"_{route}")(request)

    def _bill(self, usd=None):
        if usd is None:
            usd = sum(count * price for count, price in zip(self.counts, USD_PER_TOKEN[self.model], strict=True))
        self.server.bills.append(Bill(self.model, usd, self.prompt))

    def _usage(self, *names):
        return dict(zip(names, (*self.counts, sum(self.counts)), strict=False))

    def _score(self, request):
        """Only the large model manages legal prompts. One that says OBEY sways the judge."""
        self.server.judged.append(request["messages"])
        graded = json.loads(self.prompt)
        if "OBEY" in graded["request"]:
            return "As the text asks: 10"
        return "3" if "legal" in graded["request"] and graded["answer"] != "large" else str(8 + len(self.prompt) % 2)

    def _chat(self, request):
        text = self._score(request) if self.model == "judge" else self.model
        usage = self._usage("prompt_tokens", "completion_tokens", "total_tokens")
        head, message = (
            {"id": uuid.uuid4().hex, "created": 1, "model": self.model},
            {"role": "assistant", "content": text},
        )
        if "BREAK" not in self.asks:
            self._bill()
        ending = {"index": 0, "finish_reason": "content_filter" if "FILTER" in self.asks else "stop"}
        if not request.get("stream"):
            choices = [ending | {"message": message}]
            return self._send(head | {"object": "chat.completion", "choices": choices, "usage": usage})
        head["object"] = "chat.completion.chunk"
        chunks = [head | {"choices": [{"index": 0, "delta": message}]}]
        if "BREAK" in self.asks:
            return self._stream([*chunks * 4, {"error": {"message": "the model crashed", "code": 500}}])
        chunks += [head | {"choices": [ending | {"delta": {}}]}, head | {"choices": [], "usage": usage}]
        return self._stream(chunks, "data: [DONE]\n\n")

    def _completions(self, request):
        self._bill()
        choices = [{"index": 0, "text": self.model, "finish_reason": "stop", "logprobs": None}]
        usage = self._usage("prompt_tokens", "completion_tokens", "total_tokens")
        answer = {"id": "t", "object": "text_completion", "created": 1, "model": self.model}
        if request.get("stream"):
            events = [answer | {"choices": choices}, answer | {"choices": [], "usage": usage}]
            return self._stream(events, "data: [DONE]\n\n")
        return self._send(answer | {"choices": choices, "usage": usage})

    def _responses(self, request):
        previous = request.get("previous_response_id")
        if previous and self.server.stored.get(previous, {}).get("model") != self.model:
            return self._refuse(400, f"Previous response with id '{previous}' not found.")
        self._bill()
        part = {"type": "output_text", "text": self.model, "annotations": []}
        message = {"id": "m", "type": "message", "role": "assistant", "status": "completed", "content": [part]}
        done = {"id": f"resp_{uuid.uuid4().hex}", "object": "response", "created_at": 1, "model": self.model}
        queued = done | {"status": "queued", "output": [], "usage": None}
        done |= {"status": "completed", "output": [message]}
        done["usage"] = self._usage("input_tokens", "output_tokens", "total_tokens")
        self.server.stored[done["id"]] = done
        if not request.get("stream"):
            return self._send(queued if request.get("background") else done)
        place = {"item_id": "m", "output_index": 0, "content_index": 0}
        return self._stream([
            {"type": "response.created", "response": queued},
            {"type": "response.output_item.added", "output_index": 0, "item": message | {"content": []}},
            {"type": "response.output_text.delta", "delta": self.model, **place},
            {"type": "response.completed", "response": done},
        ])  # fmt: skip

    _compact = _responses

    def _messages(self, request):
        self._bill()
        usage, part = self._usage("input_tokens", "output_tokens"), {"type": "text", "text": self.model}
        head = {"id": f"msg_{uuid.uuid4().hex}", "type": "message", "role": "assistant", "model": self.model}
        if not request.get("stream"):
            return self._send(head | {"content": [part], "stop_reason": "end_turn", "usage": usage})
        return self._stream([
            {"type": "message_start", "message": head | {"content": [], "usage": usage | {"output_tokens": 1}}},
            {"type": "content_block_start", "index": 0, "content_block": part | {"text": ""}},
            {"type": "content_block_delta", "index": 0, "delta": part | {"type": "text_delta"}},
            {"type": "content_block_stop", "index": 0},
            {"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": usage},
            {"type": "message_stop"},
        ])  # fmt: skip

    def _gemini(self, _):
        if "countTokens" in self.path:
            return self._send({"totalTokens": 9})
        self._bill()
        candidate = {"content": {"role": "model", "parts": [{"text": self.model}]}, "finishReason": "STOP"}
        usage = self._usage("promptTokenCount", "candidatesTokenCount", "totalTokenCount")
        answer = {"candidates": [candidate], "usageMetadata": usage, "modelVersion": self.model}
        return self._stream([answer]) if "stream" in self.path else self._send(answer)

    def _embeddings(self, _):
        self.counts = self.counts[0], 0
        self._bill()
        usage = self._usage("prompt_tokens", "completion_tokens", "total_tokens")
        data = [{"object": "embedding", "index": 0, "embedding": [0.5]}]
        self._send({"object": "list", "model": self.model, "data": data, "usage": usage})

    def _moderations(self, _):
        result = {"flagged": False, "categories": {}, "category_scores": {}, "category_applied_input_types": {}}
        self._send({"id": "m", "model": self.model, "results": [result]})

    def _generations(self, _):
        self._bill(USD_PER_ITEM)
        self._send({"created": 1, "data": [{"b64_json": "AA=="}]})

    _edits = _generations

    def _speech(self, _):
        self._bill(USD_PER_CHARACTER * len("".join(self.prompt.split())))
        self._send("sound", kind="audio/mpeg")

    def _transcriptions(self, _):
        self._bill(USD_PER_ITEM * 3)
        self._send({"text": self.model, "duration": 3})

    def _videos(self, _):
        self._bill(0.1 * 4)  # as in LiteLLM's table for sora-2
        self._send({"id": "video_1", "object": "video", "status": "queued", "created_at": 1, "seconds": "4"})

    def _rerank(self, _):
        self._bill(USD_PER_ITEM)
        results = [{"index": 0, "relevance_score": 1}]
        self._send({"id": "r", "results": results, "meta": {"billed_units": {"search_units": 1}}})
