"""A Schema Registry on loopback, with the routes of Confluent's REST API that its serializers and Satchel use."""

import base64
import json
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit


class Registry:
    def __init__(self, login=None, certificate=None):
        self.schemas, self.subjects, self.asked = [], {}, []
        self.outage = None  # (status, body) for every GET, or "hang up"
        self.replies = {}  # (status, body) for a GET of one path, with its query or with any
        registry = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                registry.asked.append(self.path)
                if registry.outage != "hang up":
                    given = registry.replies.get(self.path) or registry.replies.get(urlsplit(self.path).path)
                    self._answer(lambda path: registry.outage or given or registry._get(path))

            def do_POST(self):
                body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                self._answer(lambda path: (200, registry._post(path[1], body)))

            def _answer(self, route):
                status, body = 401, {"error_code": 401, "message": "Unauthorized"}
                if not login or self.headers["Authorization"] == f"Basic {base64.b64encode(login.encode()).decode()}":
                    status, body = route([unquote(part) for part in urlsplit(self.path).path.split("/")[1:]])
                self.send_response(status)
                self.send_header("Location", f"{registry.url}/elsewhere")
                self.end_headers()
                self.wfile.write(body if isinstance(body, bytes) else json.dumps(body).encode())

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        if certificate:
            certificate.configure_cert(context := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))
            self._server.socket = context.wrap_socket(self._server.socket, server_side=True)
        self.url = f"http{'s' * bool(certificate)}://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def register(self, subject, schema, **fields):
        """Returns the frame that its records begin with."""
        return b"\0" + self._post(subject, {"schema": json.dumps(schema), **fields})["id"].to_bytes(4)

    def _post(self, subject, body):
        body = {key: value for key, value in body.items() if value and value != "AVRO"}  # Avro is left unsaid
        versions = self.subjects.setdefault(subject, [])
        for known in (self.schemas, versions):
            if body not in known:
                known.append(body)
        return {"id": self.schemas.index(body) + 1, "subject": subject, "version": versions.index(body) + 1, **body}

    def _get(self, path):
        match path:
            case ["schemas", "types"]:
                return 200, ["JSON", "PROTOBUF", "AVRO"]
            case ["schemas", "ids", number] if 0 < int(number) <= len(self.schemas):
                return 200, self.schemas[int(number) - 1]
            case ["schemas", "ids", number] if int(number) < 2**31:
                return 404, {"error_code": 40403, "message": "Schema not found"}
            case ["subjects", subject, "versions", version] if subject in self.subjects:
                return 200, self._post(subject, self.subjects[subject][int(version) - 1])
        return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}

    def close(self):
        self._server.shutdown()
        self._server.server_close()
