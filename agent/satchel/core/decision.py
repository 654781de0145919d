"""A decision, as `Agent.decide` returns it."""

import struct
from functools import lru_cache
from typing import Any

import msgspec


@lru_cache(1)  # as in max(decision.probabilities, key=decision.probabilities.get)
def _by_name(names: tuple[str, ...], packed: bytes) -> dict[str, float]:
    return dict(zip(names, struct.unpack(f"<{len(names)}d", packed), strict=True))


class Decision(msgspec.Struct, frozen=True, gc=False):
    """The fields of the decision event, as attributes."""

    id: str
    action: str
    propensity: float
    policy: int
    reason: str
    time: float
    # Most callers never read the probabilities, so the dict is built only when asked for.
    _names: tuple[str, ...]
    _packed: bytes
    group: str | None = None  # these two are set only in a rollout
    suggested: str | None = None
    _explanation: bytes | None = None

    @property
    def explanation(self) -> dict[str, dict[str, Any]] | None:
        """By action, where the campaign has explain = true."""
        return None if self._explanation is None else dict(msgspec.json.decode(self._explanation))

    @property
    def probabilities(self) -> dict[str, float]:
        return _by_name(self._names, self._packed).copy()

    def to_dict(self) -> dict[str, Any]:
        """The event as the service writes it."""
        optional = {"group": self.group, "suggested": self.suggested, "explanation": self.explanation}
        return {
            "id": self.id,
            "action": self.action,
            "propensity": self.propensity,
            "probabilities": self.probabilities,
            "policy": self.policy,
            "reason": self.reason,
            "time": self.time,
        } | {name: value for name, value in optional.items() if value is not None}

    def __repr__(self) -> str:
        return f"Decision({', '.join(f'{name}={value!r}' for name, value in self.to_dict().items())})"
