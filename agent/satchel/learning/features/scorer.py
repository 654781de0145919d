"""Scores a candidate by its tokens: words, categories with many values, open actions' ids, and their pairs.

It is a Bayesian logistic regression with independent weights, which learns from each round once (Graepel and others,
2010). Its logits become input columns of the models. A round is scored before it is learned from, so the models see how
far the scores can be trusted. The table of weights has a fixed size, and evidence in it fades.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import msgspec
import numpy as np

from satchel.learning.arrays import Bools, Floats, Ints
from satchel.learning.features.tokens import Tokens, mixed

TABLE_BITS = 19  # 4 MiB for each target, which every policy carries to every shard
FADING_ROUNDS = 200_000  # evidence falls by a factor of e over this many, which frees the weights of ids that are gone
MAX_ROUNDS_AT_ONCE = 32  # learned together, as NumPy is slow on single rounds
MAX_PAIRS_AT_ONCE = 100_000  # so that the arrays stay in the processor's cache
MAX_ROUND_PAIRS = 4_000_000  # enough for 1,000 candidates beside an embedding, or 100 beside the longest text


class Candidates(NamedTuple):
    """The first token of each round and of each candidate is a constant."""

    context: Tokens  # by round
    action: Tokens  # by candidate
    is_paired: Bools  # by token of `action`: whether it meets every token of the context, or only the constant
    rounds: Ints  # by candidate

    def pairs(self, action_groups: int) -> Iterator[Tokens]:
        """By candidate, some whole candidates at a time. The hashes are places in the table."""
        context, action = self.context, self.action
        sizes, rounds = np.bincount(context.owners), self.rounds[action.owners]
        counts, firsts = np.where(self.is_paired, sizes[rounds], 1), (sizes.cumsum() - sizes)[rounds]
        before = counts.cumsum() - counts
        starts = _starts(action.owners)
        for start, end in pairwise([*starts[_starts(before[starts] // MAX_PAIRS_AT_ONCE)].tolist(), len(counts)]):
            some, own = action.select(slice(start, end)), counts[start:end]
            other = np.arange(own.sum()) + (firsts[start:end] - before[start:end] + before[start]).repeat(own)
            yield Tokens(
                some.owners.repeat(own),
                _places(context.hashes[other], some.hashes.repeat(own)),
                context.values[other] * some.values.repeat(own),
                context.groups[other] * action_groups + some.groups.repeat(own),
            )

    def fitting(self) -> Bools | None:
        """By token of `context`: whether its round has room for its pairs. None if all have.

        The context's features take turns, so that a long list does not crowd out the others.
        """
        owners, groups = self.context.owners, self.context.groups
        if len(owners) * len(self.is_paired) <= MAX_ROUND_PAIRS:
            return None
        sizes = np.bincount(owners)
        paired = np.bincount(self.rounds[self.action.owners], self.is_paired, len(sizes))
        if (sizes * paired).max() <= MAX_ROUND_PAIRS:
            return None
        turns = _ranks(owners * (groups.max() + 1) + groups, np.arange(len(owners)))
        return np.asarray(_ranks(owners, turns) * paired[owners] <= np.maximum(MAX_ROUND_PAIRS - paired, 0)[owners])


def _places(context_hashes: Ints, action_hashes: Ints) -> Ints:
    return (mixed(context_hashes, action_hashes) >> 32 - TABLE_BITS).astype(int)


def _ranks(kinds: Ints, keys: Ints) -> Ints:
    """Each entry's place among those of its kind, in the order of the keys."""
    order = np.lexsort((keys, kinds))
    ranks, ordered = np.empty_like(order), kinds[order]
    ranks[order] = np.arange(len(order)) - ordered.searchsorted(ordered)
    return ranks


def _starts(ordered: Ints) -> Ints:
    """Where each run of equal numbers begins."""
    return np.flatnonzero(np.diff(ordered, prepend=-1))


class Scorer(msgspec.Struct):
    """Each target lies between 0 and 1, or is NaN in a round that does not tell it."""

    evidence: Floats  # (targets, places, 2): the precision that the rounds give a weight, and that times their estimate
    variances: Floats  # (targets, the context's groups, the action's groups): of the prior
    dispersion: Floats  # (targets, 2): fading sums of the squared errors, and of what they would be for a coin

    @classmethod
    def blank(cls, targets: int, context: list[float], action: list[float]) -> "Scorer":
        """The lists have a variance for each group of tokens, and a pair starts with their product."""
        variances = np.tile(np.outer(context, action).astype(np.float32), (targets, 1, 1))
        return cls(np.zeros((targets, 1 << TABLE_BITS, 2), np.float32), variances, np.ones((targets, 2)))

    def faded(self, rounds: int) -> "Scorer":
        """A copy to learn on, as a policy that is being served shares this one."""
        kept = np.float32(np.exp(-rounds / FADING_ROUNDS))
        # Numbers too small to matter would make the table slow to multiply and to compress.
        evidence = np.where(np.abs(self.evidence) * kept > 1e-6, self.evidence * kept, 0)
        return Scorer(evidence, self.variances.copy(), 1 + (self.dispersion - 1) * kept)

    def _posterior(self, target: int, tokens: Tokens) -> tuple[Floats, Floats]:
        """The weights' means and variances."""
        precision, weighted = self.evidence[target].take(tokens.hashes, axis=0).T
        variances = 1 / (precision + (1 / self.variances[target]).ravel()[tokens.groups])
        return weighted * variances, variances

    def scores(self, candidates: Candidates) -> Floats:
        """Shape (targets + 1, candidates): the logits, and then the standard error of the first."""
        context, groups, fits = candidates.context, self.variances.shape[2], candidates.fitting()
        paired = candidates if fits is None else candidates._replace(context=context.select(fits))
        scores = np.hstack(
            [np.add.reduceat(self._terms(pairs), _starts(pairs.owners), axis=1) for pairs in paired.pairs(groups)]
        )
        if fits is not None:  # the others meet only the candidates' constant, so they are summed once for a round
            rest, constant = context.select(~fits), candidates.action.hashes[:1]
            terms = self._terms(rest._replace(hashes=_places(rest.hashes, constant), groups=rest.groups * groups))
            sums = np.array([np.bincount(rest.owners, each, context.owners[-1] + 1) for each in terms])
            scores += sums[:, candidates.rounds]
        scores[-1] **= 0.5
        return scores

    def _terms(self, pairs: Tokens) -> list[Floats]:
        """What each pair adds to each logit, and to the variance of the first."""
        posteriors = [self._posterior(target, pairs) for target in range(len(self.evidence))]
        return [*(weights * pairs.values for weights, _ in posteriors), posteriors[0][1] * pairs.values**2]

    def learn(self, taken: Candidates, targets: Floats) -> Floats:
        """`targets` has the shape (targets, rounds). Returns each round's scores from before it was learned."""
        scores = np.empty((len(targets) + 1, targets.shape[1]), np.float32)
        for pairs in taken.pairs(self.variances.shape[2]):
            self._start_at_the_mean(int(pairs.hashes[0]), targets)
            edges = [*_starts(pairs.owners)[::MAX_ROUNDS_AT_ONCE].tolist(), len(pairs.owners)]
            for start, end in pairwise(edges):
                some = pairs.select(slice(start, end))
                rounds = slice(some.owners[0], some.owners[-1] + 1)
                scores[:, rounds] = self._update(some._replace(owners=some.owners - rounds.start), targets[:, rounds])
            self._update_variances(pairs.select(np.unique(pairs.hashes, return_index=True)[1]))
        return scores

    def _start_at_the_mean(self, constant: int, targets: Floats) -> None:
        """Scores that are far off in the first rounds would teach the models to distrust all scores."""
        for evidence, variances, seen in zip(self.evidence, self.variances, targets, strict=True):
            if not evidence[constant, 0]:
                mean = (np.nansum(seen) + 0.5) / (np.count_nonzero(~np.isnan(seen)) + 1)
                evidence[constant] = 1, np.log(mean / (1 - mean)) * (1 + 1 / variances[0, 0])

    def _update(self, pairs: Tokens, targets: Floats) -> Floats:
        owners, places, values, _ = pairs
        _, kinds, counts = np.unique(places, return_inverse=True, return_counts=True)
        scores = np.empty((len(targets) + 1, targets.shape[1]))
        for target, seen in enumerate(targets):
            weights, variances = self._posterior(target, pairs)
            scores[target] = np.bincount(owners, weights * values)
            if not target:
                scores[-1] = np.bincount(owners, variances * values**2) ** 0.5
            means, is_known = 1 / (1 + np.exp(-scores[target].clip(-12, 12))), ~np.isnan(seen)
            errors, binomial = np.where(is_known, seen - means, 0), is_known * means * (1 - means)
            self.dispersion[target] += errors @ errors, binomial.sum()
            noise = min(self.dispersion[target, 0] / self.dispersion[target, 1], 1)
            slopes, curvatures = (errors / noise)[owners], (np.maximum(binomial, np.abs(errors) / 8) / noise)[owners]
            # A weight gets what the round's other weights leave unexplained. One that is in several of these rounds
            # moves for each, so it counts as often, or a burst of like rounds would overshoot.
            doubts = variances * values**2 * counts[kinds]
            shares = values / (1 + curvatures * (np.bincount(owners, doubts)[owners] - doubts))
            precisions = curvatures * values * shares
            table = self.evidence[target].reshape(-1)
            np.add.at(table, 2 * places, precisions.astype(np.float32))
            np.add.at(table, 2 * places + 1, (slopes * shares + precisions * weights).astype(np.float32))
        return scores

    def _update_variances(self, distinct: Tokens) -> None:
        """A step towards MacKay's estimate, so that features and pairs which tell nothing fall silent."""
        for target, priors in enumerate(self.variances.reshape(len(self.variances), -1)):
            weights, variances = self._posterior(target, distinct)
            squares = np.bincount(distinct.groups, weights**2, len(priors))
            freedom = np.bincount(distinct.groups, 1 - variances / priors[distinct.groups], len(priors))
            priors[:] = (priors * ((squares / priors + 1) / (freedom + 1)).clip(0.5, 2)).clip(1e-4, 100)
