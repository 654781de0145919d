"""Small campaigns and shortcuts that many tests share."""

from satchel import Agent, Campaign


def campaign(**fields):
    usual = {"name": "test", "horizon": 1000, "budgets": {"usd": 1000}, "actions": {"a": {"max_cost": {"usd": 1}}}}
    return Campaign.model_validate(usual | fields)


def contexts(count, start=0, **fields):
    return [{"id": f"r{number}", **fields} for number in range(start, start + count)]


def acted(**fields):
    """An agent whose one round, "r0", took the action "a" at time 0."""
    agent = Agent(campaign(**fields), seed=1)
    [decision] = agent.decide(contexts(1), now=0)
    assert decision.action == "a"
    return agent


def books(agent, resource="usd"):
    """The amounts of a resource that are spent and held."""
    status = agent.status()
    return status.spent[resource], status.reserved[resource]
