"""Random campaigns, edits and events for the ledger's property tests, as plain dicts."""

import copy
import random
from datetime import UTC, datetime

RESOURCES = ("usd", "gpu", "seats")
PERIODS = ("7s", "1min", "13min", "45min", "1h", "90min", "5h", "1d", "3d", "1w", "1mo")
FEATURES = (None, None, "tenant", "tenant", "advertiser", "org.id")
KEYS = ("acme", "bolt", "7", 7, 7.0, None)
# Each zone, with a time at which its clock changes or its month ends.
ZONES = {
    "UTC": datetime(2026, 3, 1, tzinfo=UTC),
    "Europe/Paris": datetime(2026, 10, 25, 1, tzinfo=UTC),
    "America/New_York": datetime(2026, 3, 8, 7, tzinfo=UTC),
    "Australia/Lord_Howe": datetime(2026, 4, 4, 15, tzinfo=UTC),
    "Asia/Kathmandu": datetime(2026, 5, 31, 18, 15, tzinfo=UTC),
}


def money(rng, most):
    """Mostly round amounts, so that accounts are often filled exactly."""
    return rng.randint(0, 4 * most) / 4 if rng.random() < 0.7 else rng.randint(1, 100 * most) / 100


def some(rng, choices, chance):
    return [choice for choice in choices if rng.random() < chance]


def resources_of(campaign):
    return sorted({*campaign["budgets"], *(limit["resource"] for limit in campaign["limits"].values())})


def costs(rng, resources):
    terms = {}
    for resource in some(rng, resources, 0.65):
        terms.setdefault(rng.choice(["cost", "max_cost"]), {})[resource] = money(rng, 2)
    return terms


def limit(rng):
    drawn = {"resource": rng.choice(RESOURCES[:2]), "amount": money(rng, 10)}
    if rng.random() < 0.7:
        drawn["period"] = rng.choice(PERIODS)
    if per := rng.choice(FEATURES):
        drawn |= {"per": per, "amounts": {key: money(rng, 8) for key in some(rng, ("acme", "7", ""), 0.3)}}
    return drawn


def campaign(rng):
    drawn = {
        "name": "drawn",
        "time_zone": rng.choice(list(ZONES)),
        "window": rng.choice([20, 600, 7200, 200_000]),
        "missing_cost": rng.choice(["zero", "reserved"]),
        "budgets": {name: 3 + money(rng, 30) for name in ["usd", *some(rng, ["gpu"], 0.5)]},
        "limits": {f"limit{number}": limit(rng) for number in range(rng.choice([0, 0, 1, 2, 3]))},
    }
    drawn |= {"horizon": rng.choice([150, 400])} if rng.random() < 0.3 else {"period": rng.choice(PERIODS)}
    return drawn | {"actions": {name: costs(rng, resources_of(drawn)) for name in "abc"[: rng.randint(1, 3)]}}


def with_schedules(drawn, seed, rolls_in):
    """Some periods get a start of their own. A table is treated alike after every edit.

    Most limits roll in a few times `rolls_in` seconds, if that is given.
    """
    written = copy.deepcopy(drawn)
    for name, table in {"": written, **written["limits"]}.items():
        rng = random.Random(f"{seed} {name} {(period := table.get('period'))}")
        if name and rolls_in and rng.random() < 0.8:
            table.pop("period", None)
            table["rolling"] = f"{rng.choice([1, 2, 4]) * rolls_in + 1}s"
        elif period and rng.random() < 0.3:
            table["period_start"] = {"1w": "sunday", "1mo": rng.choice([15, 31])}.get(period, "06:20")
    return written


def edit(rng, running, first):
    """It may bring back the limits of `first`, the campaign that the run began with."""
    drawn = copy.deepcopy(running)
    budgets, limits, actions = drawn["budgets"], drawn["limits"], drawn["actions"]
    for kind in rng.sample(["budget", "no budget", "limit", "no limit", "change", "return", "costs", "action"], 2):
        name = f"limit{rng.randrange(3)}"
        if kind == "budget":
            budgets[rng.choice(RESOURCES)] = money(rng, 40)
        elif kind == "no budget":
            budgets.pop(rng.choice(RESOURCES), None)
        elif kind == "limit":
            limits[name] = limit(rng)
        elif kind == "no limit":
            limits.pop(name, None)
        elif kind == "change" and name in limits:
            field, value = rng.choice([("amount", money(rng, 10)), ("period", rng.choice(PERIODS))])
            limits[name][field] = value
            if "per" in limits[name]:
                limits[name]["amounts"] = {rng.choice(["acme", "bolt"]): money(rng, 8)}
        elif kind == "return":
            limits.update(copy.deepcopy(first["limits"]))
        elif kind in ("costs", "action"):
            actions[rng.choice(list(actions) if kind == "costs" else "de")] = costs(rng, resources_of(drawn))
    kept = resources_of(drawn)
    for name, terms in actions.items():
        left = {kind: {each: amount for each, amount in own.items() if each in kept} for kind, own in terms.items()}
        actions[name] = {kind: own for kind, own in left.items() if own}
    return drawn


def control(rng, running):
    event = {"paused": rng.random() < 0.1}
    event["budgets"] = {name: money(rng, 40) for name in some(rng, running["budgets"], 0.4)}
    event["limits"] = {
        name: {key: rng.choice([None, money(rng, 10)]) for key in some(rng, ("acme", "bolt", "7", ""), 0.5)}
        if "per" in running["limits"][name] and rng.random() < 0.7
        else money(rng, 10)
        for name in some(rng, running["limits"], 0.6)
    }
    return event


def features(rng, chance):
    drawn = {name: rng.choice(KEYS) for name in some(rng, ("tenant", "advertiser"), chance)}
    return drawn | ({"org": {"id": rng.choice(KEYS)}} if rng.random() < chance else {})


def context(rng, round_id, running, is_priced):
    drawn = {"id": round_id, "features": features(rng, 0.8)}
    if rng.random() < 0.2:
        drawn["action_features"] = {name: features(rng, 0.5) for name in some(rng, running["actions"], 0.6)}
    if rng.random() < 0.5:
        drawn["actions"] = [
            {"id": name, "features": features(rng, 0.3)} | (costs(rng, resources_of(running)) if is_priced else {})
            if rng.random() < 0.6
            else name
            for name in some(rng, running["actions"], 0.8)
        ]
    return drawn


def outcome(rng, round_id, unbilled, resources, may_overrun):
    """`unbilled` is what the round may yet be billed without an overrun, by resource."""
    cost = {name: float(left * rng.choice([0, 1, 2, 4, 4]) * 25 // 1 / 100) for name, left in unbilled.items()}
    drawn = {"id": round_id, "cost": {name: cost[name] for name in some(rng, cost, 0.7)}}
    if may_overrun and rng.random() < 0.15:
        drawn["cost"][rng.choice(resources)] = money(rng, 3)
    if rng.random() < 0.8:
        drawn["reward"] = rng.choice([0.5, 1, 1])
    if final := rng.choice([False, False, True, True, "reward", "cost"]):
        drawn["final"] = final
    if rng.random() < 0.15:
        drawn["cancelled"] = True
    if rng.random() < 0.4:
        drawn["outcome_id"] = f"o{rng.getrandbits(40)}"
    return drawn
