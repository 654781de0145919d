"""One shard's state machine. It does no I/O and reads no clock: callers pass it events and the time.

Start with `shard.py`. A context is checked in `events.parser`, and gets its action in `deciding.decider`. Money is
held, charged and released in `budget.ledger`, by the rule in `budget.terms`, as `events.join` matches outcomes to their
decisions.
"""
