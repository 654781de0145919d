"""The price of one account by key, such as an advertiser's.

There may be a million such accounts, so they stay out of the policy's joint dual. An account keeps no price from one
round to the next. It keeps what it has seen of the demand, and each round's price follows from that, the money that is
left and the time that is left: it is the gain per unit of cost that only the affordable share of the demand reaches.
So it is 0 whenever the money covers all the demand, and it follows a new amount at once.
"""

import math

import msgspec

# Money that is kept for offers which never come is lost. So it is spread over a lower bound on them, this many standard
# deviations below the forecast, which looks ahead at most this multiple of the rounds observed.
DEVIATIONS = 1.5
LOOKAHEAD = 20.0  # so the first hour of a day speaks for nearly all of it
SERVING_DEVIATIONS = 2.0  # under must_act, the cheapest action is provided for up to a bound so far above the forecast
MEMORY_PERIODS = 2.0  # of the offers' rate
MEMORY_OFFERS = 1000  # of the demand
GAIN_MEMORY = 50  # the offers that speak for the gains, which move with every policy and campaign-wide price
MAX_SPREAD = 1.5  # of the gains, over their mean; beyond this it comes from a few steps that cost next to nothing
STEP = 0.25  # spending ahead by 1/STEP standard deviations of what is left raises the correction e-fold
MAX_LEVEL = 3.0  # so the correction changes a price at most twentyfold
SHORT_MEMORY = 20  # the offers that speak for `short`

Step = tuple[float, float]  # what a dearer choice adds to an offer's cost, and its gain for each unit of that


class Outlook(msgspec.Struct, gc=False):
    """A cap's period, in the shard's rounds."""

    number: int  # of this round
    watched_from: int  # a key that has no account has not been offered since this round
    rounds_left: float
    length: float
    clump: float  # how many rounds the campaign's traffic tends to bring or withhold at a time
    watched: float  # the seconds of traffic behind `rounds_left`

    @property
    def serving_lookahead(self) -> float:
        """Running dry is worse than money left, so for the cheapest action only a trial of a minute is doubted."""
        return LOOKAHEAD * max(self.watched / 60, 1)


class KeyedPrice(msgspec.Struct, array_like=True, gc=False):
    """Its methods run for every candidate, so they compare in line, which is several times as fast as min and max."""

    offers: int = 0  # the rounds of this period in which some candidate drew on the account
    seen: float = 0.0  # such rounds, faded by their age like `span` and `squared_gaps`
    gain: float = 0.0  # the steps' costs times their gains, faded like `volume` and `squared_gain`
    cost: float = 0.0  # the mean of an offer's best candidate
    level: float = 0.0  # the log of a correction, for exploration and for gains that fit no Weibull distribution
    offered_in: int = -1  # the round of the latest offer
    quote: float = 0.0  # its price
    span: float = 0.0  # the rounds between the offers
    squared_gaps: float = 0.0
    floor: float = 0.0  # the mean cost of an offer at any price, as under must_act
    demand: float = 0.0  # what an offer costs beyond that at the price 0, on average
    volume: float = 0.0  # the steps' costs
    squared_gain: float = 0.0
    short: float = 0.0  # the share of the latest offers that the account has refused or made cheaper

    def for_next_period(self) -> "KeyedPrice":
        return msgspec.structs.replace(self, offers=0, short=0.0)

    def forecast(self, outlook: Outlook, lookahead: float = LOOKAHEAD) -> tuple[float, float]:
        """The later offers of this period: their mean and its standard deviation.

        Offers that come in sessions say less of the rate than their number suggests, and their gaps tell by how much.
        """
        if not self.span:
            return 0.0, 0.0
        seen, span = self.seen, self.span + outlook.number - self.offered_in
        mean = seen * (ahead if (ahead := outlook.rounds_left / span) < lookahead else lookahead)
        clump = seen * self.squared_gaps / (2 * self.span * self.span)
        clump = (clump if clump > 1 else 1) + outlook.clump * seen / span
        return mean, math.sqrt(mean * clump * (1 + mean / seen))

    def kept_back(self, mean: float, deviation: float) -> float:
        """What those offers need for their cheapest action."""
        return self.floor * (mean + min(SERVING_DEVIATIONS * deviation, mean / 4 + SERVING_DEVIATIONS * mean**0.5))

    def set_quote(self, left: float, outlook: Outlook) -> float:
        """Returns what an offer may cost beyond the floor."""
        mean, deviation = self.forecast(outlook)
        if self.floor:
            left -= self.kept_back(mean, deviation)
        offers = mean - DEVIATIONS * deviation
        target = left / (1 + offers if offers > 0 else 1) if left > 0 else 0.0
        self.quote = 0.0
        if target < self.demand and self.gain > 0 and (offers > 0 or self.floor):
            usual, share = self.gain / self.volume, target / self.demand
            spread = math.sqrt(variance) if (variance := self.squared_gain / self.gain / usual - 1) > 0 else 0.0
            spread, rarity = spread if spread < MAX_SPREAD else MAX_SPREAD, -math.log(share if share > 1e-6 else 1e-6)
            self.quote = usual / math.gamma(1 + spread) * rarity**spread * math.exp(self.level)
        return target

    def note_offer(self, outlook: Outlook, is_short: bool) -> None:
        if not self.span:  # it is new, or from a release that kept other figures
            self.seen = self.gain = self.level = 0.0
            self.offered_in = outlook.watched_from - 1
        gap = outlook.number - self.offered_in if outlook.number > self.offered_in else 1
        kept = math.exp(-gap / (MEMORY_PERIODS * outlook.length))
        self.offers += 1
        self.seen = kept * self.seen + 1
        self.span = kept * self.span + gap
        self.squared_gaps = kept * self.squared_gaps + gap * gap
        self.offered_in = outlook.number
        self.short += (is_short - self.short) / SHORT_MEMORY

    def note_demand(self, cost: float, floor: float, demand: float, steps: list[Step]) -> None:
        """Of the offer that was noted last."""
        weight = 1 / (self.seen if self.seen < MEMORY_OFFERS else MEMORY_OFFERS)
        self.cost += weight * (cost - self.cost)
        self.floor += weight * (floor - self.floor)
        self.demand += weight * (demand - self.demand)
        if steps:
            kept = 1 - 1 / GAIN_MEMORY
            self.volume, self.gain, self.squared_gain = kept * self.volume, kept * self.gain, kept * self.squared_gain
            for more, gain in steps:
                self.volume += more
                self.gain += more * gain
                self.squared_gain += more * gain * gain

    def correct(self, surplus: float, left: float) -> None:
        """`surplus` is by how much the offer's expected cost at the quote was above the target."""
        if (cost := self.cost) > 0:
            level = self.level + STEP * surplus / math.sqrt(cost * (left if left > cost else cost))
            self.level = MAX_LEVEL if level > MAX_LEVEL else level if level > -MAX_LEVEL else -MAX_LEVEL
