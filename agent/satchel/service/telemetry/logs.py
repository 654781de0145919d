"""Structured logs for the command line. As a library, Satchel leaves logging to its host."""

import json
import logging
import sys
from contextvars import ContextVar
from datetime import UTC, datetime

CAMPAIGN: ContextVar[str | None] = ContextVar("campaign", default=None)  # the one that a task works for
_BUILT_IN = {*vars(logging.makeLogRecord({})), "message", "asctime", "taskName"}


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields = {name: value for name, value in vars(record).items() if name not in _BUILT_IN}
        if campaign := CAMPAIGN.get():
            fields.setdefault("campaign", campaign)
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        if self._as_json:
            head = {"time": moment, "level": record.levelname.lower(), "message": record.getMessage()}
            return json.dumps(head | fields, default=str)
        details = (f"{name}={json.dumps(value, default=str)}" for name, value in fields.items())
        return " ".join([moment[11:19], f"{record.levelname:7}", record.getMessage(), *details])


def _is_not_from_aiokafka(record: logging.LogRecord) -> bool:
    """A dropped producer leaves failed futures behind. asyncio would log them, but the error was already reported."""
    error = record.exc_info[1] if record.exc_info else None
    # A shard that is given up while it connects leaves a connection, which aiokafka closes as it reports this.
    is_closed_late = str(record.msg).startswith("Unclosed AIOKafkaConnection")
    return not (is_closed_late or type(error).__module__.startswith("aiokafka"))


def silence_libraries() -> None:
    """aiokafka logs every retry; the bus reports the outcome once, in the user's words."""
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL + 1)
    logging.getLogger("asyncio").addFilter(_is_not_from_aiokafka)


def configure_logs(level: str, log_format: str) -> None:
    """Log to standard error. The format "auto" is text on a terminal, and JSON lines elsewhere."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(log_format == "json" or (log_format == "auto" and not sys.stderr.isatty())))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    logging.getLogger("satchel").setLevel(level.upper())
    silence_libraries()
