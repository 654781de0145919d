"""The campaigns, edits and events that the crash simulator draws."""

from support.accounts import terms_of

WINDOW = 30
PERIODS = (7, 45, 60, 100, 5400)
TENANTS = ("acme", "acme", "acme", "bolt", 7, "7", 7.0, None)


def first_campaign(rng):
    fields = {
        "name": "sim",
        **rng.choice([{"horizon": 30}, {"horizon": 60}, {"period": 60}, {"period": rng.choice(PERIODS)}]),
        "window": WINDOW,
        "missing_cost": rng.choice(["zero", "reserved"]),
        "max_accounts": rng.choice([3, 1000, 1000, 1000]),
    }
    return fields | _prices(rng) | {"limits": _limits(rng)}


def edited_campaign(rng, campaign):
    """New prices and resources, or new limits, or both. A limit may keep its name and mean something else."""
    old, new = campaign["limits"], _limits(rng)
    limits = {name: limit for name in sorted(old | new) if (limit := rng.choice([old, new, new]).get(name))}
    return campaign | rng.choice([_prices(rng), {"limits": limits}, _prices(rng) | {"limits": limits}])


def _prices(rng):
    budgets = {"usd": rng.choice([2, 6, 50]), "seats": rng.choice([3, 50])}
    actions = {
        "a": {"max_cost": {"usd": rng.choice([0.7, 0.7, 0.4])}},
        "b": rng.choice([{"cost": {"seats": 1}, "max_cost": {"usd": 0.1}}, {"cost": {"seats": 1, "usd": 0.5}}]),
    }
    if rng.random() < 0.3:
        budgets["gpu"] = 2
        actions["a"]["max_cost"]["gpu"] = 0.5
    if rng.random() < 0.2:
        actions["c"] = {}
    return {"budgets": budgets, "actions": actions}


def _limits(rng):
    def period():
        return rng.choice([{}, {}, {"period": rng.choice(PERIODS)}])

    amounts = rng.choice([{}, {"acme": 1.5}, {"acme": 4, "7": 0}])
    limits = {
        "tenants": {"resource": "usd", "per": "tenant", "amount": rng.choice([1, 2.5]), "amounts": amounts, **period()},
        "sites": {"resource": "seats", "per": "site.id", "amount": rng.choice([2, 3]), **period()},
        "overall": {"resource": rng.choice(["usd", "seats"]), "amount": rng.choice([2, 4]), **period()},
    }
    return {name: limit for name, limit in limits.items() if rng.random() < (0.7 if name == "tenants" else 0.3)}


def control(rng):
    return rng.choice(
        [
            {"paused": rng.random() < 0.3},
            {"paused": False, "budgets": {"usd": rng.choice([1, 4, 8])}},
            {"limits": {"tenants": rng.choice([0.5, 3])}},
            {"limits": {"tenants": {"acme": rng.choice([0, 1, 3, None]), "bolt": rng.choice([0.5, None])}}},
            {"limits": {"overall": rng.choice([1, 5])}},
        ]
    )


def context(rng, round_id):
    tenant, site = rng.choice(TENANTS), {"site": {"id": rng.randrange(2)}}
    event = {"id": round_id, "features": site | ({} if tenant is None else {"tenant": tenant})}
    if rng.random() < 0.3:
        own = {rng.choice(["cost", "max_cost", "max_cost"]): {"usd": rng.choice([0.2, 0.9, 1.3])}}
        event["actions"] = [{"id": "a", **own}, rng.choice(["b", {"id": "b", "features": {"tenant": "bolt"}}])]
    return event


def outcomes(rng, campaign, event, action, is_tight):
    """All that will be said of a round. A tight bill is its whole bound in parts, and so leaves no slack."""
    fixed, most = terms_of(campaign, event, action)
    bill = {name: float(amount) * rng.choice([1, 1, rng.random()]) for name, amount in most.items()}
    bill |= {name: float(amount) for name, amount in fixed.items() if rng.random() < 0.5}
    if is_tight:
        bill = {name: float(amount) for name, amount in (fixed | most).items()}
    elif rng.random() < 0.05:  # beyond its bound, or of an action that was declared free
        bill["usd"] = float((fixed | most).get("usd", 0)) + 0.3
    first = {name: round(amount / 4, 3) for name, amount in bill.items()}
    whole = {name: round(amount, 3) for name, amount in bill.items()}
    rest = {name: round(whole[name] - first[name], 3) for name in bill}
    reward, cost, cancelled = {"reward": rng.randrange(2)}, {"cost": whole}, {"cancelled": True}
    in_parts = [
        [{"cost": first}, reward | {"cost": rest}],
        [{"cost": first}, reward | {"cost": rest, "final": True}],
        [{"cost": first}, {"cost": rest, "final": "cost"}],
    ]
    shapes = [
        [reward | cost | {"final": True}],
        [reward | cost | {"final": True}],
        [reward | {"final": "reward"}, cost | {"final": "cost"}],
        [reward, cost],
        *in_parts,
        rng.choice([[cancelled], [{"cost": first}, cancelled], [reward, cancelled | {"cost": first}]]),
        [reward],
        [],
    ]
    shape = enumerate(rng.choice(in_parts[:2] if is_tight else shapes))
    return [each | {"id": event["id"], "outcome_id": f"{event['id']} {n}"} for n, each in shape] * rng.choice([1, 1, 2])
