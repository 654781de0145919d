"""Vowpal Wabbit's text format for contextual bandits: one line a round (--cb), or a block of lines (--cb_adf)."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import Any

from satchel.offline.logs.logged_round import LoggedRound, UnusableRow, checked_round

MAX_BLOCK_LINES = 10_000
_LINE_START = re.compile(r"\s*(shared\b[^|]*|(\d+(:[^\s:|,;]*){0,2}\s+)*(\d+(:[^\s:|,;]*){2})?('\S*\s*)?[\w.-]*)\|")

Block = list[tuple[int, str]]  # the lines of one round, each with its number


def matches(lines: list[str]) -> bool:
    """Whether a file's first lines are in this format, and not a table with | between its cells."""
    labelled = any(re.match(r"\s*(shared\s*\||(\d+\s+)*\d+:[^\s:|]*:[^\s:|]*[\s|])", line) for line in lines)
    return labelled and bool(_LINE_START.match(lines[0]))


def rounds(lines: Iterable[str], has_blocks: bool) -> Iterator[LoggedRound | UnusableRow]:
    for block in _blocks(lines, has_blocks):
        try:
            yield _round_of_block(block) if has_blocks else _round_of_line(*block[0])
        except ValueError as error:
            yield UnusableRow(block[0][0], str(error))


def has_blocks(lines: list[str]) -> bool:
    """Only --cb_adf has shared lines, labels with the action 0, or no label on at least half of its lines."""
    heads = [line.partition("|")[0].strip() for line in lines if line.strip()]
    labelled = [head for head in heads if ":" in head]
    return any(head.startswith(("shared", "0:")) for head in heads) or len(labelled) <= len(heads) / 2


def _blocks(lines: Iterable[str], has_blocks: bool) -> Iterator[Block]:
    block: Block = []
    for number, line in enumerate(lines, 1):
        if block and (
            not has_blocks or not line.strip() or line.lstrip().startswith("shared") or len(block) > MAX_BLOCK_LINES
        ):
            yield block
            block = []
        if line.strip():
            block.append((number, line.strip()))
    if block:
        yield block


def _parse_line(line: str) -> tuple[list[list[str]], str | None, dict[str, Any]]:
    """Returns the labels (each split at its colons), the tag and the features."""
    head, bar, body = line.partition("|")
    if not bar:
        raise ValueError("has no | before its features")
    words = head.split()
    # A tag begins with a quote, or touches the bar.
    has_tag = words and (words[-1].startswith("'") or not (head[-1].isspace() or ":" in words[-1] or head == "shared"))
    tag = words.pop().removeprefix("'") if has_tag else None
    return [word.split(":") for word in words], tag, _features(body)


def _features(body: str) -> dict[str, Any]:
    features: dict[str, Any] = {}
    for namespace in body.split("|"):
        words = namespace.split()
        name, scale = _split_weight(words.pop(0)) if namespace[:1].strip() else ("", 1.0)
        target = features.setdefault(name, {}) if name else features
        if not isinstance(target, dict):
            raise ValueError(f"{name!r} is both a feature and a namespace")
        for word in words:
            feature, weight = _split_weight(word)
            field, equals, category = feature.partition("=")
            if equals and field not in target and weight * scale == 1:
                target[field] = category
            else:
                target[feature or str(len(target))] = weight * scale
    return features


def _split_weight(word: str) -> tuple[str, float]:
    name, colon, number = word.rpartition(":")
    try:
        weight = float(number) if colon else 1.0
    except ValueError:
        return f"{name}={number}", 1.0
    if not math.isfinite(weight):
        raise ValueError(f"the feature {word[:40]!r} is not finite")
    return name if colon else word, weight


def _propensity_and_reward(label: list[str]) -> tuple[str | None, float]:
    try:
        return (label[2] or None) if len(label) > 2 else None, 0 - float(label[1])
    except ValueError:
        raise ValueError(f"the label {':'.join(label)[:40]!r} should be action:cost:probability") from None


def _only_label(labelled: list[Any]) -> Any:
    if len(labelled) != 1:
        raise ValueError(f"has {len(labelled) or 'no'} labels of the form action:cost:probability, and needs one")
    return labelled[0]


def _round_of_line(number: int, line: str) -> LoggedRound:
    labels, tag, features = _parse_line(line)
    chosen = _only_label([label for label in labels if len(label) > 1])
    actions = [label[0] for label in labels] if len(labels) > 1 else None
    return checked_round(number, chosen[0], *_propensity_and_reward(chosen), features=features, actions=actions, id=tag)


def _round_of_block(block: Block) -> LoggedRound:
    """An action is named by its tag, or else by its number from 1."""
    parsed = [_parse_line(line) for _, line in block]
    _, tag, shared = parsed.pop(0) if block[0][1].startswith("shared") else ([], None, {})
    names = [action_tag or str(number) for number, (_, action_tag, _) in enumerate(parsed, 1)]
    if len(set(names)) < len(names):
        raise ValueError("two of its actions have the same tag")
    lines = list(zip(names, parsed, strict=True))
    action, label = _only_label([(name, label) for name, (labels, _, _) in lines for label in labels if len(label) > 1])
    described = {name: features for name, (_, _, features) in lines}
    return checked_round(
        block[0][0],
        action,
        *_propensity_and_reward(label),
        features=shared,
        actions=names,
        action_features=described,
        id=tag,
    )
