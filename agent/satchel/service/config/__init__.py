"""Settings, security and topics."""
