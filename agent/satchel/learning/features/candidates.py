"""Candidates as columns and tokens. One that was encoded before is copied from the encoder's cache."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from satchel.learning.arrays import Bools, Floats
from satchel.learning.features.encoder import Encoder
from satchel.learning.features.fields import NO_FEATURES, Row
from satchel.learning.features.tokens import Tokens, category_tokens
from satchel.learning.problem.context import Candidate

MAX_PAIRED_TOKENS = 24  # of a candidate. Each meets all of the context's, so the rest only count by themselves
_TOKEN = np.dtype([("hash", np.uint32), ("group", np.int32), ("value", np.float32), ("is_paired", bool)], align=True)


def rows_of(candidates: Sequence[Candidate]) -> list[Row]:
    return [each.features or NO_FEATURES for each in candidates]


def _encoded(encoder: Encoder, candidates: Sequence[Candidate], with_columns: bool) -> tuple[Floats, Tokens, Bools]:
    columns, tokens = encoder.encode_with_tokens(rows_of(candidates), with_columns)
    ids = category_tokens(range(len(candidates)), (each.id for each in candidates), "id", encoder.groups)
    # The id follows the constant, so that it is always paired.
    constants, rest = tokens[0].select(slice(len(candidates))), tokens[0].select(slice(len(candidates), None))
    own = Tokens.joined([constants, ids, rest, *tokens[1:]])
    return columns, own, np.arange(len(own.owners)) - own.owners.searchsorted(own.owners) < MAX_PAIRED_TOKENS


def encode_candidates(
    encoder: Encoder, candidates: list[Candidate], with_columns: bool
) -> tuple[Floats, Tokens, Bools]:
    """The columns, of shape (columns, candidates), the tokens, and whether each of those is paired."""

    def packed(new: list[Candidate]) -> Iterator[tuple[bytes, bytes]]:
        columns, own, is_paired = _encoded(encoder, new, with_columns)
        table = np.empty(len(is_paired), _TOKEN)
        table["hash"], table["value"], table["group"], table["is_paired"] = *own[1:], is_paired
        text, edges = table.tobytes(), own.owners.searchsorted(np.arange(len(new) + 1)) * _TOKEN.itemsize
        tokens = (text[start:end] for start, end in pairwise(edges.tolist()))
        return zip(map(np.ndarray.tobytes, columns.T), tokens, strict=True)

    if not candidates or encoder.cache is None:
        return _encoded(encoder, candidates, with_columns)
    columns, tokens = zip(*encoder.cache.values(candidates, packed), strict=True)
    table = np.frombuffer(b"".join(tokens), _TOKEN)
    owners = np.arange(len(tokens)).repeat(np.array(list(map(len, tokens))) // _TOKEN.itemsize)
    own = Tokens(owners, table["hash"].copy(), table["value"].copy(), table["group"])
    return (
        np.frombuffer(b"".join(columns), np.float32).reshape(len(tokens), len(encoder.names)).T,
        own,
        table["is_paired"],
    )
