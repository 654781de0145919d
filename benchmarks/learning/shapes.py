"""What one event of each awkward shape costs, in deciding and in the solves after it: make bench-shapes.

Each event is as large as the limits allow, and then smaller, to find a size that slips past a guard. It exits with 1
if one takes 20 times as long to decide as 1,000 ordinary ads, or if ten of them double the time of the next solves or
the size of the policy.
"""

import argparse
import logging
import sys
import time
import warnings
from collections.abc import Callable
from random import Random
from typing import Any, NamedTuple

from satchel import Agent, Campaign
from satchel.storage.packing import pack

MAX_DECIDING, MAX_SOLVING, MAX_POLICY = 20, 2, 2
STRAYS, BATCH, BATCHES = 10, 100, 10
SCALES = (1, 0.1, 0.03, 0.01)
REPEATS = 3  # the quickest counts
LOW_RATIO = 1.5

Event = dict[str, Any]


def _text(random: Random, words: int) -> str:
    return " ".join(f"w{random.randrange(500)}" for _ in range(words))


def _ads(count: int, features: Callable[[], Event]) -> list[Event]:
    return [{"id": f"ad{number}", "features": features()} for number in range(count)]


def _text_ads(random: Random, count: int) -> list[Event]:
    return _ads(count, lambda: {"text": _text(random, 14)})


def _tags(random: Random, count: int, distinct: int = 300) -> list[str]:
    return [f"t{random.randrange(distinct)}" for _ in range(count)]


def _keys(random: Random, count: int) -> Event:
    return {f"k{number}": random.randint(2, 9) for number in range(count)}


def _vector(random: Random, count: int) -> list[float]:
    return [round(random.random(), 3) for _ in range(count)]


def _nested(inner: Event, key: str) -> Event:
    for _ in range(28):
        inner = {key: inner}
    return inner


# From a size of up to 1,000 to what is added to an ordinary context's features.
FEATURES: dict[str, Callable[[Random, int], Event]] = {
    "many tags": lambda random, size: {"tags": _tags(random, 45 * size)},
    "many new tags": lambda random, size: {"tags": _tags(random, 45 * size, 100_000)},
    "many keys": lambda random, size: _keys(random, 40 * size),
    "many flags": lambda random, size: dict.fromkeys(_keys(random, 40 * size), 1),
    "many categories": lambda random, size: dict.fromkeys(_keys(random, 35 * size), "a"),
    "long names": lambda random, size: {f"{n}{'n' * 20 * size}": random.random() for n in range(25)},
    "a long name over keys": lambda random, size: {"n" * 450 * size: _keys(random, 500)},
    "nested long names": lambda random, size: _nested(_keys(random, 30), "n" * 17 * size),
    "many deep objects": lambda random, size: {f"k{n}": _nested({"x": random.random()}, "n") for n in range(size)},
    "a long value": lambda random, size: {"note": _text(random, 100 * size)},
    "many texts": lambda random, size: {f"k{n}": _text(random, 18) for n in range(5 * size)},
    "a list of texts": lambda random, size: {"prompt": [_text(random, 100) for _ in range(size)]},
    "a long chat": lambda random, size: {"prompt": [{"role": "user", "text": "hi you"} for _ in range(15 * size)]},
    "many embeddings": lambda random, size: {f"k{n}": _vector(random, 160) for n in range(3 * size // 10)},
    "one long vector": lambda random, size: {"embedding": _vector(random, 49 * size)},
    "a list of objects": lambda random, size: {"cart": [_keys(random, 2) for _ in range(16 * size)]},
    "a list of lists": lambda random, size: {"grid": [_vector(random, 2) for _ in range(16 * size)]},
}
# The same for fields that replace those of a context with open actions.
OFFERS: dict[str, Callable[[Random, int], Event]] = {
    "many ads": lambda random, size: {"actions": _text_ads(random, size)},
    "many bare ids": lambda random, size: {"actions": [str(number) for number in range(size)]},
    "tags × ads": lambda random, size: {
        "features": {"tags": _tags(random, 45 * size)},
        "actions": _text_ads(random, size),
    },
    "tags × ads' tags": lambda random, size: {
        "features": {"tags": _tags(random, 22 * size)},
        "actions": _ads(size, lambda: {"text": list("abcdefghijklmnopqrstuvw")}),
    },
    "keys on each ad": lambda random, size: {"actions": _ads(size, lambda: _keys(random, 45))},
    "keys on one ad": lambda random, size: {"actions": _ads(1, lambda: _keys(random, 40 * size))},
    "signs on each ad": lambda random, size: {
        "actions": _ads(size, lambda: {"text": "".join(random.choices("!#$%&()*+,-./:;<=>?@[]^_{|}~", k=470))})
    },
    "texts on one ad": lambda random, size: {
        "actions": _ads(1, lambda: {"text": [_text(random, 100) for _ in range(size)]})
    },
}
TRAFFIC: dict[str, Callable[[Random], Event]] = {
    "table": lambda random: {"features": {"x": random.random(), "tags": _tags(random, 2, 10)}},
    "prompts": lambda random: {
        "features": {"x": random.random(), "prompt": _text(random, 30), "embedding": _vector(random, 16)}
    },
    "ads": lambda random: {
        "features": {"x": random.random(), "tags": _tags(random, 3)},
        "actions": _text_ads(random, 4),
    },
}


class Cost(NamedTuple):
    solving: float  # CPU seconds
    policy: int  # bytes


class Ratios(NamedTuple):
    solving: float
    policy: float


def _batches(traffic: str) -> list[list[Event]]:
    random = Random(1)
    return [[{"id": f"{batch}-{n}", **TRAFFIC[traffic](random)} for n in range(BATCH)] for batch in range(BATCHES)]


def _shaped(context: Event, shape: str, size: int, random: Random) -> Event:
    if shape in OFFERS:
        return context | OFFERS[shape](random, size)
    return context | {"features": context["features"] | FEATURES[shape](random, size)}


def _play(traffic: str, batches: list[list[Event]]) -> tuple[Agent, Cost]:
    actions = {"open_actions": True} if traffic == "ads" else {"actions": {"a1": {}, "a2": {}}}
    agent = Agent(Campaign.model_validate({"name": "shapes", "must_act": True} | actions), seed=1)
    random, seconds = Random(1), 0.0
    for contexts in batches:
        outcomes = []
        for context, decision in zip(contexts, agent.decide(contexts, 0), strict=True):
            suits = decision.action.endswith("1") == (context["features"].get("x", 0) > 0.5)
            outcomes.append({"id": decision.id, "reward": random.random() < (0.7 if suits else 0.2), "final": True})
        began = time.process_time()
        agent.observe(outcomes, 0)
        seconds += time.process_time() - began
    return agent, Cost(seconds, len(pack(agent._shard.policy)))


def _ratios(traffic: str, batches: list[list[Event]], mixed: list[list[Event]]) -> Ratios:
    """The two take turns, since even CPU time drifts with the machine's load. A low ratio is not measured again."""
    usual, odd = [], []
    for _ in range(REPEATS):
        usual.append(_play(traffic, batches)[1])
        odd.append(_play(traffic, mixed)[1])
        if (solving := min(odd).solving / min(usual).solving) < LOW_RATIO:
            break
    return Ratios(solving, odd[0].policy / usual[0].policy)


def _deciding(agent: Agent, event: Event) -> float:
    seconds = []
    for _ in range(REPEATS):
        fresh = event | {"id": f"timed-{agent._shard.rounds}"}
        began = time.process_time()
        agent.decide([fresh], 0)
        seconds.append(time.process_time() - began)
    return min(seconds)


def measure(traffic: str, shapes: list[str], thousand_ads: float) -> list[str]:
    batches, random, faults = _batches(traffic), Random(2), []
    agent, usual = _play(traffic, batches)
    print(f"Among {traffic}, whose solves take {usual.solving:.3f} s, as ratios (solving is by size):")
    for shape in shapes:
        deciding = _deciding(agent, _shaped(batches[0][0], shape, 1000, random)) / thousand_ads
        worst = []
        for scale in SCALES:
            strays = [_shaped(context, shape, int(1000 * scale), random) for context in batches[0][:STRAYS]]
            ratios = []
            for batch in (0, 3):  # among the very first rounds, and later
                mixed = list(map(list, batches))
                mixed[batch][:STRAYS] = [each | {"id": f"stray-{n}"} for n, each in enumerate(strays)]
                ratios.append(_ratios(traffic, batches, mixed))
            worst.append(Ratios(*map(max, zip(*ratios, strict=True))))
        solving = [each.solving for each in worst]
        policy = max(each.policy for each in worst)
        listed = " ".join(f"{ratio:4.1f}" for ratio in solving)
        print(f"  {shape:<22} deciding {deciding:4.1f}   solving {listed}   policy {policy:4.1f}", flush=True)
        judged = ("deciding", deciding, MAX_DECIDING), ("solving", max(solving), MAX_SOLVING)
        for name, ratio, bound in (*judged, ("the policy", policy, MAX_POLICY)):
            faults += [f"{shape} among {traffic}: {name} is {ratio:.1f} times the usual"] * (ratio >= bound)
    return faults


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traffic", choices=TRAFFIC, help="only among this traffic")
    parser.add_argument("--shape", choices=FEATURES | OFFERS, action="append", help="only this shape")
    options = parser.parse_args()
    warnings.simplefilter("error", RuntimeWarning)  # an agent whose solves fail would look quick
    logging.disable(logging.WARNING)  # of the rounds that are set aside
    batches = _batches("ads")
    thousand_ads = _deciding(_play("ads", batches)[0], _shaped(batches[0][0], "many ads", 1000, Random(2)))
    print(f"1,000 ordinary ads are decided in {1000 * thousand_ads:.0f} ms.")
    faults = []
    for traffic in [options.traffic] if options.traffic else TRAFFIC:
        shapes = FEATURES | OFFERS if traffic == "ads" else FEATURES
        faults += measure(traffic, [each for each in shapes if each in (options.shape or shapes)], thousand_ads)
    sys.exit("\n".join(f"FAILED: {fault}" for fault in faults) or None)


if __name__ == "__main__":
    main()
