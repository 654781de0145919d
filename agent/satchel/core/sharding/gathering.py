"""The bank's part for a limit that goes by the subject, whose accounts are each whole on their subject's shard.

Such accounts need no transfers. But where the subject came with an edit, they have been spent from on every shard. Each
shard then stops drawing on other shards' subjects, and reports what it has used. The bank passes those sums on, and
once it has done so for all shards, it lets each have its own subjects' accounts whole.
"""

from collections.abc import Iterable, Mapping, Sequence

from satchel.core.budget.accounts import Book
from satchel.core.sharding.report import ShardReport
from satchel.core.sharding.shared_account import SharedAccount


def used_elsewhere(book: Book, accounts: Mapping[str, SharedAccount], keys: Iterable[str]) -> dict[int, dict[str, int]]:
    """By shard and key: what the other shards have used of its accounts, for those that another has reported."""
    by_shard: dict[int, dict[str, int]] = {}
    for key in keys:
        owner = book.owner(key)
        if others := [holding.line for shard, holding in accounts[key].items() if shard != owner]:
            by_shard.setdefault(owner, {})[key] = sum(line.spent + line.hold for line in others)
    return by_shard


def to_make_whole(book: Book, reports: Sequence[ShardReport | None]) -> list[int]:
    """The shards that still have the page in parts, once all have handed over what they had used of it."""
    own = [
        next((page for page in report.pages if (page.cap, page.start) == (book.cap, book.page.start)), None)
        for report in filter(None, reports)
    ]
    pages = [page for page in own if page and page.is_handed_over and not page.is_spent]
    return [shard for shard, page in enumerate(pages) if not page.is_whole] if len(pages) == len(reports) else []
