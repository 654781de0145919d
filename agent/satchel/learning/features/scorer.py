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
from satchel.learning.features.tokens import Tokens, mixed, starts_of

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
        few = 0 < len(context.owners) * len(action.owners) <= MAX_PAIRS_AT_ONCE
        if few and not context.owners[-1] and np.count_nonzero(self.is_paired) == len(action.owners):  # one round
            yield Tokens(
                action.owners.repeat(len(context.owners)),
                _places(context.hashes, action.hashes[:, None]).ravel(),
                (context.values * action.values[:, None]).ravel(),
                (context.groups * action_groups + action.groups[:, None]).ravel(),
            )
            return
        sizes, rounds = np.bincount(context.owners), self.rounds[action.owners]
        counts = np.where(self.is_paired, sizes[rounds], 1)
        before, edges = counts.cumsum() - counts, [0, len(counts)] if len(counts) else []
        if edges and before[-1] >= MAX_PAIRS_AT_ONCE:
            starts = starts_of(action.owners)
            edges[:1] = starts[starts_of(before[starts] // MAX_PAIRS_AT_ONCE)].tolist()
        shifts, groups = (sizes.cumsum() - sizes)[rounds] - before, context.groups * action_groups
        for start, end in pairwise(edges):
            some, own = action.select(slice(start, end)), counts[start:end]
            other = shifts[start:end].repeat(own)
            other += np.arange(before[start], before[start] + len(other))
            yield Tokens(
                some.owners.repeat(own),
                _places(context.hashes[other], some.hashes.repeat(own)),
                context.values[other] * some.values.repeat(own),
                groups[other] + some.groups.repeat(own),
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
        evidence = np.empty_like(self.evidence)
        old, new = self.evidence.reshape(-1), evidence.reshape(-1)
        for start in range(0, len(old), MAX_PAIRS_AT_ONCE):
            part = np.multiply(old[start : start + MAX_PAIRS_AT_ONCE], kept, out=new[start : start + MAX_PAIRS_AT_ONCE])
            part *= np.abs(part) > 1e-6
            part += 0  # or some zeros would be negative
        return Scorer(evidence, self.variances.copy(), 1 + (self.dispersion - 1) * kept)

    def _posterior(self, target: int, tokens: Tokens) -> tuple[Floats, Floats]:
        """The weights' means and variances."""
        evidence = self.evidence[target].take(tokens.hashes, axis=0)
        variances = np.reciprocal(evidence[:, 0] + np.reciprocal(self.variances[target]).take(tokens.groups))
        return evidence[:, 1] * variances, variances

    def scores(self, candidates: Candidates) -> Floats:
        """Shape (targets + 1, candidates): the logits, and then the standard error of the first."""
        context, groups, fits = candidates.context, self.variances.shape[2], candidates.fitting()
        paired = candidates if fits is None else candidates._replace(context=context.select(fits))
        parts = [np.add.reduceat(self._terms(pairs), starts_of(pairs.owners), 1) for pairs in paired.pairs(groups)]
        scores: Floats = parts[0] if len(parts) == 1 else np.hstack(parts)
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
        return [*(weights * pairs.values for weights, _ in posteriors), self._doubts(pairs, posteriors[0][1])]

    def _doubts(self, pairs: Tokens, variances: Floats) -> Floats:
        """A weight that all actions share moves them alike, so trying one of them for its sake would gain nothing."""
        is_own = np.arange(self.variances[0].size) % self.variances.shape[2] > 0  # by group
        return np.asarray(variances * pairs.values**2 * is_own.take(pairs.groups))

    def learn(self, taken: Candidates, targets: Floats) -> Floats:
        """`targets` has the shape (targets, rounds). Returns each round's scores from before it was learned."""
        scores = np.empty((len(targets) + 1, targets.shape[1]), np.float32)
        for pairs in taken.pairs(self.variances.shape[2]):
            self._start_at_the_mean(int(pairs.hashes[0]), targets)
            edges = [*starts_of(pairs.owners)[::MAX_ROUNDS_AT_ONCE].tolist(), len(pairs.owners)]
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
                scores[-1] = np.bincount(owners, self._doubts(pairs, variances)) ** 0.5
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
