"""The asyncio service around the core."""
