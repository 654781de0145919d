"""One account as the bank sees it, and how its money is moved to the shards that need it.

Each shard has a ceiling: the largest transfer that it can believe it has. The base shares and the ceilings never add up
to more than the amount. A grant raises a ceiling as soon as it is made. It lowers one only once the shard's report
confirms it, so money is given up in one commit and granted to another shard in a later one.
"""

from collections.abc import Sequence

import msgspec

from satchel.core.sharding.report import AccountLine

SHORT_SHARE = 0.75  # money is moved once a shard has less left than this share of its part


class Holding(msgspec.Struct, array_like=True, gc=False):
    """What the bank knows of one shard's part."""

    line: AccountLine = AccountLine()  # as last reported
    ceiling: int = 0
    granted_in: int = 0  # the serial of the last grant that named it

    def note_line(self, line: AccountLine, grant_serial: int) -> None:
        self.line = line
        self.ceiling = line.transfer if grant_serial >= self.granted_in else max(self.ceiling, line.transfer)

    @property
    def is_idle(self) -> bool:
        return not (self.line.spent or self.line.hold or self.line.need or self.line.offers)

    def note_transfer(self, transfer: int, serial: int) -> None:
        self.ceiling, self.granted_in = max(self.ceiling, transfer), serial


SharedAccount = dict[int, Holding]  # by shard; one that is missing has its base share, and has reported nothing


def transfers_for(
    account: SharedAccount,
    amount: int,
    bases: Sequence[int],
    shares: Sequence[float],
    serials: Sequence[int | None],
    is_idle: bool = False,
) -> dict[int, int]:
    """By shard: a new transfer. `serials` has the last grant that each shard has confirmed, or None if it gets none.

    The busiest shards come first, and get at least what a round needs. Near the end, an even split could leave every
    shard with too little to buy anything. An idle account goes back to the base shares, so that it can be dropped.
    """
    holdings = [account.get(shard) or Holding() for shard in range(len(bases))]
    used = [holding.line.spent + holding.line.hold for holding in holdings]
    ceilings = [base + holding.ceiling for base, holding in zip(bases, holdings, strict=True)]
    claimed = list(map(max, ceilings, used))
    unclaimed, unused = amount - sum(claimed), max(amount - sum(used), 0)
    need = max(holding.line.need for holding in holdings)
    order = sorted(range(len(bases)), key=lambda shard: -shares[shard])
    parts, to_share = {}, unused
    for shard in order:
        parts[shard] = min(max(int(shares[shard] * unused), need if need <= unused else 0), to_share)
        to_share -= parts[shard]
    is_short = (
        (left := claimed[shard] - used[shard]) < SHORT_SHARE * part or left < need <= part
        for shard, part in parts.items()
    )
    if is_idle:
        parts = dict(enumerate(bases))
    elif unclaimed >= 0 and not any(is_short):
        return {}
    transfers = {}
    for shard in order:
        if (serial := serials[shard]) is not None and serial >= holdings[shard].granted_in:
            # An allowance rises only into what no other shard has a claim on, even after an overrun.
            allowance = min(used[shard] + parts[shard], max(ceilings[shard], claimed[shard] + unclaimed))
            unclaimed -= max(allowance - claimed[shard], 0)
            if allowance != bases[shard] + holdings[shard].line.transfer:
                transfers[shard] = allowance - bases[shard]
    return transfers
