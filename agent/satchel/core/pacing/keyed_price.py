"""The price of one keyed account, such as an advertiser's. It follows the spending by online gradient descent.

There may be a million such accounts, so they stay out of the policy's joint dual. The price starts at 0, and rises
only while the account spends faster than would last.
"""

import math

import msgspec

STEP = 0.5  # spending ahead by 1/STEP standard deviations of what is left raises the price about e-fold
# The forecast of an account's offers starts from a lower confidence bound, and looks ahead at most this multiple of
# the time observed. A short session is then not taken for a day's rate, nor money kept for rounds that never come.
STANDARD_ERRORS = 2.0
LOOKAHEAD = 20.0
TOLERANCE = 0.05  # the price is quoted anew once its level has moved this far, which ends a stretch of draws


class KeyedPrice(msgspec.Struct, array_like=True, gc=False):
    offers: int = 0  # the rounds of this period in which some candidate drew on the account
    earlier_offers: int = 0  # the same in the period before
    gain: float = 0.0  # the mean over the offers, net of the campaign-wide prices
    cost: float = 0.0  # the mean too
    level: float = 0.0  # the price is the gain per unit of cost, times e^level − 1
    quoted_level: float = 0.0
    quote: float = 0.0  # the price in force

    def for_next_period(self) -> "KeyedPrice":
        return msgspec.structs.replace(self, offers=0, earlier_offers=self.offers)

    def note_offer(self, gain: float, cost: float, drawn: float, left: float, periods_ahead: float) -> bool:
        """Take one step, and tell whether the quote has changed.

        `drawn` is the cost that the round's probabilities expect. `periods_ahead` is the campaign's rounds left in the
        period, over those in which the offers were counted.
        """
        self.offers += 1
        seen = self.offers + self.earlier_offers
        self.gain += (max(gain, 0) - self.gain) / seen
        self.cost += (cost - self.cost) / seen
        if self.cost <= 0:
            return False
        offers_left = max(seen - STANDARD_ERRORS * math.sqrt(seen), 0) * min(periods_ahead, LOOKAHEAD)
        target = min(max(left, 0) / max(offers_left, 1), 2 * self.cost)
        self.level = max(self.level + STEP * (drawn - target) / math.sqrt(self.cost * max(left, self.cost)), 0)
        if abs(self.level - self.quoted_level) < TOLERANCE and (self.level or not self.quoted_level):
            return False
        self.quoted_level, self.quote = self.level, self.gain / self.cost * math.expm1(min(self.level, 50))
        return True
