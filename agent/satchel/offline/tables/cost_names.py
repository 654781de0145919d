"""What a column's name says about rewards and costs. Every format and every command reads names by these rules."""

import re
import unicodedata
from collections.abc import Iterable, Iterator

from satchel.offline.tables.amounts import CODES_OF_SIGNS, COMMON_CURRENCIES
from satchel.offline.tables.columns import column_key, listed

_COST_WORDS = COMMON_CURRENCIES | set(
    re.findall(r"\w+", "cost costs price spend spent bill billed fee charge expense dollars euros cents kosten coût")
)
_MAX_LENGTH = 400
# One mark divides two words, so that reward_-5 names the action -5. Spaces may stand around it.
_DIVIDER = r"\s*[-:_./|]\s+|\s+|[-:_./|]|(?=[(\[$€£¥₹₩])|(?<=[a-z])(?=[A-Z])"


def _unbracketed(text: str) -> str:
    found = re.fullmatch(r"\(([^()]+)\)|\[([^][]+)\]", text)
    return (found[1] or found[2]).strip() if found else text


def around(word: str, column: str) -> tuple[str, str] | None:
    """What stands before and after the word in a column's name, each as it is written. None if it lacks the word."""
    if len(column) > _MAX_LENGTH:
        return None
    pattern = rf"(?:(.+?)(?:{_DIVIDER}))??(?i:{word})(?:(?:{_DIVIDER})(.+))?"
    found = re.fullmatch(pattern, column, re.S)
    return (_unbracketed(found[1] or ""), _unbracketed(found[2] or "")) if found else None


def divisions(text: str) -> Iterator[tuple[str, str]]:
    """Each way to cut a name in two, with the longest first part first."""
    for divider in reversed(list(re.finditer(_DIVIDER, text[:_MAX_LENGTH]))):
        if divider.start() and text[divider.end() :]:
            yield _unbracketed(text[: divider.start()]), _unbracketed(text[divider.end() :])


def resource_name(text: str) -> str:
    """`USD`, `in USD` and `$` all name the resource usd. Any other name stays as it is written."""
    word = text.lower().removeprefix("in ").removeprefix("in_")
    return CODES_OF_SIGNS.get(word) or (word if word in COMMON_CURRENCIES else text)


def is_currency(text: str) -> bool:
    return resource_name(text) in COMMON_CURRENCIES


def logged_resource(column: str, resources: Iterable[str]) -> str | None:
    """The resource whose cost a log's column holds. That is "" for a bare `cost`, and None for any other column."""
    if column.startswith("cost."):  # as an export writes it
        return column.removeprefix("cost.")
    known = {column_key(name): name for name in resources}
    if (parts := around("cost", column)) is None:
        return known.get(column_key(column))
    before, after = parts
    resource = resource_name(before or after)
    if column_key(resource) in known and not (before and after):
        return known[column_key(resource)]
    return resource if not before or (is_currency(before) and not after) else None


def looks_like_a_cost(column: str) -> bool:
    column = column[:_MAX_LENGTH]
    words = column_key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column)).split()
    return not _COST_WORDS.isdisjoint(words) or any(unicodedata.category(each) == "Sc" for each in column)


def unmatched_costs(columns: Iterable[str], fate: str, fix: str) -> list[str]:
    """A warning of those of the columns that look like costs, if there are any."""
    names = list(filter(looks_like_a_cost, columns))
    verbs = "look like costs but match" if len(names) > 1 else "looks like a cost but matches"
    return [f"Warning: {listed(names)} {verbs} no resource ({fate}); {fix}."] if names else []
