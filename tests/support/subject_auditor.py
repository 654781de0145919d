"""The auditor's checks of subjects and episodes. It imports nothing of Satchel's."""

from collections import defaultdict

from support.accounts import require


def _key(value):
    return value if value is None or isinstance(value, str) else str(int(value))


def check_subjects(history, contexts, campaigns):
    """`history` has each round's closing event."""
    shards = defaultdict(set)
    for closed in history:
        own = _key(contexts[closed["id"]].get("features", {}).get("tenant"))
        if "subject" in campaigns[0]:
            require(closed.get("subject") == own, f"{closed['id']} has another subject")
        if episode := closed.get("episode"):
            require(episode["key"] == contexts[closed["id"]]["features"]["talk"], f"{closed['id']} has another episode")
        shards[closed.get("subject") or (episode and episode["key"])].add(closed["shard"])
    if all(each.get("subject") == campaigns[0].get("subject") for each in campaigns):
        require(all(len(own) == 1 for key, own in shards.items() if key), "a subject's rounds are on several shards")


def check_episodes(history):
    by_first = defaultdict(list)
    for closed in sorted(history, key=lambda closed: closed["round"]):
        require("episode" in closed or closed["decision"]["reason"] != "episode", f"{closed['id']} has no episode")
        if "episode" in closed:
            by_first[closed["episode"]["first"]].append(closed)
    for first_id, (first, *later) in by_first.items():
        require(first["id"] == first_id and first["decision"]["reason"] == "policy", f"{first_id} was no fresh draw")
        action = first["decision"]["action"]
        for decision in (closed["decision"] for closed in later):
            if decision["reason"] == "episode":
                require((decision["action"], decision["propensity"]) == (action, 1), f"{decision['id']} changed action")
            elif decision["reason"] == "policy":
                require(not decision["probabilities"].get(action) or action == "none", f"{decision['id']} was drawn")
                action = decision["action"]
        taken = sum(closed["outcome"]["closed_by"] != "cancelled" for closed in later)
        require(first["episode"]["whole"]["rounds"] == 1 + taken, f"the turns of {first_id} are miscounted")


def check_marks(outcomes, history, amendments, status, campaigns, is_sure):
    """Each outcome without an id has a bit of its own in the value `mark`, and must be where a plain join puts it.

    `is_sure` tells whether a round was decided before an outcome was sent, and could still take a reward then.
    """
    sums = {
        closed["id"]: sum(
            int(each.get("values", {}).get("mark", 0)) for each in (closed["outcome"], *amendments[closed["id"]])
        )
        for closed in history
    }
    marked = {outcome["values"]["mark"]: outcome for outcome in outcomes if "id" not in outcome and "values" in outcome}
    require(sum(sums.values()) & ~sum(marked) == 0, "an outcome without an id has counted twice")
    found = 0
    for mark, outcome in marked.items():
        reached = [closed for closed in history if sums[closed["id"]] & mark]
        require(len(reached) <= 1, f"{outcome['outcome_id']} has counted twice")
        found += len(reached)
        if "episode" in outcome:
            rounds = [each for each in history if each.get("episode", {}).get("key") == outcome["episode"]]
            rounds = [each for each in rounds if each["episode"]["first"] == each["id"]]
        else:
            rounds = [each for each in history if each.get("subject") == _key(outcome["subject"])]
            rounds = [each for each in rounds if each["decision"]["time"] <= outcome["time"]]
        require(all(closed in rounds for closed in reached), f"{outcome['outcome_id']} has reached a stranger")
        if "episode" in campaigns[0] and campaigns[0].get("subject") != campaigns[-1].get("subject"):
            continue  # that edit moves the episodes that are going on
        sure = [closed["round"] for closed in rounds if is_sure(outcome, closed)]
        if "episode" in outcome:  # only the latest episode by that name can take it
            sure = [number for number in sure if number == max(closed["round"] for closed in rounds)]
        require(not sure or (reached and reached[0]["round"] >= max(sure)), f"{outcome['outcome_id']} missed its round")
    lost = len(marked) - found
    require(lost - status["late_rewards"] <= status["unattributed_outcomes"], "an outcome is lost without a count")
