"""What some of the simulator's seeds add to `draws`: subjects, episodes, revisions, and outcomes without an id."""

import random

CONDITIONS = {
    "subject": (None, None, "from the start", "by an edit"),
    "has_episodes": (False, False, True),
    "has_revisions": (False, True),
}
MAX_MARKS = 40  # each such outcome reports another power of two, so the history shows which round it reached
FOR_EVER = 10**9  # longer than any jump of the clock


class SubjectDraws:
    """It has a random stream of its own, so a seed that draws none of this runs as it would without it."""

    def __init__(self, seed, fixed):
        self._rng, self._marks = random.Random(f"subjects {seed}"), 0
        self._drawn = {name: fixed.get(name, self._rng.choice(choices)) for name, choices in CONDITIONS.items()}
        self.is_used = bool(self._drawn["subject"] or self._drawn["has_episodes"])

    def first_campaign(self, campaign):
        keys = {"values": {"mark": [0, 2**MAX_MARKS]}} if self.is_used else {}
        keys |= {"subject": "tenant"} if self._drawn["subject"] == "from the start" else {}
        keys |= {"episode": "talk", "episode_gap": self._rng.choice([5, 50])} if self._drawn["has_episodes"] else {}
        amending = {"revise_within": FOR_EVER} if self.is_used else {"amendments": True}
        return campaign | keys | (amending if self._drawn["has_revisions"] else {})

    def edit(self, campaign):
        """The campaign with its subject, once."""
        is_due = self._drawn["subject"] == "by an edit" and "subject" not in campaign and self._rng.random() < 0.2
        return campaign | {"subject": "tenant"} if is_due else None

    def context(self, event):
        if not self._drawn["has_episodes"] or self._rng.random() < 0.1:
            return event
        tenant = event["features"].get("tenant") if self._drawn["subject"] else None
        talk = f"{7 if tenant == 7 else tenant} {self._rng.randrange(3)}"
        return event | {"features": event["features"] | {"talk": talk}}

    def outcomes(self, campaigns, event, decision):
        """`campaigns` are the shards' files. Producers turn to outcomes by subject once all of them have one."""
        rng, features = self._rng, event["features"]
        addresses = [{"episode": features["talk"]}] if "talk" in features else []
        if "tenant" in features and all("subject" in campaign for campaign in campaigns):
            addresses.append({"subject": features["tenant"], "time": decision["time"] + rng.choice([0, 0, 2, -2])})
        if not addresses or self._marks == MAX_MARKS or rng.random() < 0.3:
            return []
        self._marks += 1
        mark = {"values": {"mark": 2 ** (self._marks - 1)}, "outcome_id": f"mark {self._marks}"}
        return [rng.choice(addresses) | mark] * rng.choice([1, 1, 2])
