"""The price of one keyed account, such as an advertiser's. It follows the spending by online gradient descent.

There may be a million such accounts, so they stay out of the policy's joint dual. The price starts at 0, and rises
only while the account spends faster than would last.
"""

import math

import msgspec

STEP = 0.25  # spending ahead by 1/STEP standard deviations of what is left raises the price about e-fold
# The forecast of an account's offers starts from a lower confidence bound, and looks ahead at most this multiple of
# the time observed. A short session is then not taken for a day's rate, nor money kept for rounds that never come.
STANDARD_ERRORS = 2.0
LOOKAHEAD = 20.0  # so the first hour of a day speaks for nearly all of it
QUOTE_ROUNDS = 16  # a price stands for this many of the shard's rounds, so that they can be drawn together


class KeyedPrice(msgspec.Struct, array_like=True, gc=False):
    offers: int = 0  # the rounds of this period in which some candidate drew on the account
    earlier_offers: int = 0  # the same in the period before
    gain: float = 0.0  # the mean over the offers, net of the campaign-wide prices
    cost: float = 0.0  # the mean too
    level: float = 0.0  # the price is the gain per unit of cost, times e^level − 1
    quoted_at: int = -1  # the first round of those for which the quote stands
    quote: float = 0.0

    def for_next_period(self) -> "KeyedPrice":
        return msgspec.structs.replace(self, offers=0, earlier_offers=self.offers)

    def quote_for(self, number: int) -> float:
        """The price in this round. Ask before the round's offer is noted."""
        if (first := number - number % QUOTE_ROUNDS) != self.quoted_at:
            self.quoted_at = first
            self.quote = self.level and self.gain / (self.cost or 1) * math.expm1(min(self.level, 50))
        return self.quote

    def note_offer(self, gain: float, cost: float, drawn: float, left: float, periods_ahead: float) -> None:
        """Take one step.

        `drawn` is the cost that the round's probabilities expect. `periods_ahead` is the campaign's rounds left in the
        period, over those in which the offers were counted.
        """
        self.offers += 1
        seen = self.offers + self.earlier_offers
        self.gain += (gain * (gain > 0) - self.gain) / seen
        self.cost = usual = self.cost + (cost - self.cost) / seen
        if usual <= 0:
            return
        offers_left = (seen - STANDARD_ERRORS * math.sqrt(seen)) * min(periods_ahead, LOOKAHEAD)
        target = min(left / offers_left if offers_left > 1 else left, 2 * usual)
        if self.level or drawn > target:  # most accounts have no price most of the time
            self.level = max(self.level + STEP * (drawn - target) / math.sqrt(usual * max(left, usual)), 0)
