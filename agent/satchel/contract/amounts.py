"""Amounts of a resource as exact integers, so that sums never drift."""

from decimal import Context, Decimal

DECIMALS = 12
UNITS_PER_ONE: int = 10**DECIMALS
MAX_AMOUNT = 1e24

_EXACT = Context(prec=60)  # a separate context, because the caller may have changed the thread's precision


def to_units(amount: float) -> int:
    """Convert the amount as it was written in decimal, rounding it to the ledger's last digit."""
    if amount < 1000:  # the product is then below 2**50, so its rounding error cannot reach a whole unit
        return round(amount * 1e12)
    return round(Decimal(repr(amount)).scaleb(DECIMALS, _EXACT))


def from_units(units: int) -> float:
    return units / UNITS_PER_ONE
