"""What has lately kept rounds from spending. `core/unspent.py` judges it."""

import msgspec

MEMORY = 30  # sampled rounds, which stand for some 200


class Thrift(msgspec.Struct):
    """Shares of the recent rounds."""

    held_back: dict[str, float] = {}  # by the cap's name: it refused a dearer action, or its key's price did
    cheapest: float = 0.0  # the policy took its cheapest action, although it could have had a dearer one
    # By limit: the latest key that was mostly refused although it had money left, and the room that the offer needed.
    keys: dict[str, tuple[str, float]] = {}

    def note(self, held_back_by: str | None, is_cheapest: bool) -> None:
        kept = 1 - 1 / MEMORY
        if self.held_back:
            self.held_back = {name: kept * share for name, share in self.held_back.items() if share > 1e-3}
        if held_back_by:
            self.held_back[held_back_by] = self.held_back.get(held_back_by, 0) + 1 / MEMORY
        self.cheapest = kept * self.cheapest + is_cheapest / MEMORY
