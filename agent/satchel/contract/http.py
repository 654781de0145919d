"""What the HTTP API and its clients agree on."""

MAX_BODY_BYTES = 4 << 20
MAX_LIST_LENGTH = 1000
