"""Recognises Vowpal Wabbit's many forms, so that a refusal can name the one that it met."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from satchel.contract.errors import shown
from satchel.offline.logs.named_fields import TAGS

_NUMBER = r"[-+]?[\d.]+(?:e[-+]?\d+)?"
_MAX_HEAD = 2000  # characters before the first bar
LONE_REWARD = "is a reward that Personalizer joined to no event"
_SLOTS = "has slots ({}), which take several actions a round, and Satchel takes one"
_CONTINUOUS = "has a continuous action (--cats), and Satchel chooses among listed actions"
_NO_PROPENSITY = "has {}, with no logged action and propensity; put its outcomes in a table for `satchel simulate`"


def check_distinct(names: Sequence[str]) -> None:
    if len(set(names)) < len(names):
        [(name, _)] = Counter(names).most_common(1)
        raise ValueError(f"two of its actions are named {shown(name)}; add --ignore {TAGS} to name them by number")


def _words(line: str) -> list[str] | None:
    """The words before the first bar, without the tag. None if the line is not in the text format."""
    head, bar, _ = line[:_MAX_HEAD].partition("|")
    words = head.split()
    if words and (words[-1].startswith("'") or not (head[-1].isspace() or ":" in words[-1] or len(words) == 1)):
        words.pop()
    is_label = re.compile(r"[-+\d][-+\w.:,]*|shared|ccb|slates|ca|action|slot").fullmatch
    return words if bar and (all(map(is_label, words)) or (len(words) == 1 and not head[-1].isspace())) else None


def is_text(lines: Sequence[str]) -> bool:
    """Whether a file's first lines are in the text format, and not a table with | between its cells."""
    heads = list(map(_words, lines))
    if heads[0] is None:
        return False
    has_label = any(re.fullmatch(r"\d+:\S*|shared", word) for head in heads for word in head or ())
    return has_label or bool(other_text_form(lines))


def _line_form(words: list[str]) -> str | None:
    if words[0] in ("ccb", "slates"):
        return _SLOTS.format("--ccb_explore_adf" if words[0] == "ccb" else "--slates")
    if words[0] == "ca":
        return _CONTINUOUS
    labels = [word for word in words if ":" in word]
    if len(labels) > 1 and any(label.count(":") > 1 for label in labels):
        return "has costs for several actions of one round, and Satchel reads the cost of the one that was taken"
    if labels and words[0].isdigit() and words[0] in (word.partition(":")[0] for word in words[1:]):
        return "is in the form of --eval, with a policy's action before each label; remove it with `cut -d' ' -f2-`"
    return None


def other_text_form(lines: Sequence[str]) -> str | None:
    """Why these lines cannot be read, if they are in a form other than --cb and --cb_adf."""
    heads = [words for line in lines if (words := _words(line)) and words != ["shared"]]
    forms = list(map(_line_form, heads))
    # An --eval line shows itself only where the two actions agree, and the other lines would be misread.
    is_eval = all(words[0].isdigit() and len(words) > 1 for words in heads)
    if any(forms) and (is_eval or 2 * forms.count(None) <= len(forms)):
        return next(filter(None, forms))
    colons = {word.count(":") for words in heads for word in words}
    if max(colons, default=0) == 1:
        return _NO_PROPENSITY.format("cost-sensitive labels (--csoaa)")
    if colons == {0} and all(re.fullmatch(rf"{_NUMBER}(,\d+)*", words[0]) for words in heads):
        is_block = len(heads) < sum(_words(line) is not None for line in lines) / 2
        return None if is_block else _NO_PROPENSITY.format("the labels of supervised learning (simple or multiclass)")
    return None


def other_json_form(event: dict[str, Any]) -> str | None:
    """Why this event cannot be read, if it is in one of the JSON forms other than DSJSON's contextual bandit."""
    if "action" in event or "decision" in event:
        return None
    if "_label_ca" in event:
        return _CONTINUOUS
    context = event["c"] if isinstance(event.get("c"), dict) else event
    if "_slots" in context or "_outcomes" in event:
        return _SLOTS.format("--ccb_explore_adf or --slates")
    if context is event and any(key == "_multi" or key.startswith("_label") for key in event):
        return "is in the form of Vowpal Wabbit's --json, and Satchel reads --dsjson, which has the context under c"
    if "RewardValue" in event and "EventId" in event:
        return LONE_REWARD
    return None
