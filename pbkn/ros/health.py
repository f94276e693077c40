"""Whether each sensor is sound, faulty or silent."""

import math
from dataclasses import dataclass

from pbkn.calibration.faults import FAULTY, LASTING_SECONDS

_SILENCE = 2.0, 5  # without a reading: seconds, and usual steps


@dataclass
class Health:
    topic: str
    last: float = -math.inf  # the time of its latest reading
    is_void: bool = False  # whether its latest message had no value
    period: float = 0.0  # a running mean
    probability: float = math.nan  # of a fault, if the filter gives one
    doubt: float = 0.0  # the share of the last few seconds in which a fault was likely

    def heard(self, time: float) -> None:
        if time > self.last > -math.inf:
            step = min(time - self.last, _SILENCE[1] * (self.period or math.inf))
            self.period += (step - self.period) * (0.1 if self.period else 1.0)
        self.last = max(self.last, time)

    def judged(self, probability: float, elapsed: float) -> None:
        share = 1 - math.exp(-elapsed / (LASTING_SECONDS * math.log(2)))
        self.probability = probability
        self.doubt += share * ((probability > FAULTY) - self.doubt)

    def state(self, now: float) -> tuple[str, str]:
        """A word, and what goes with it."""
        if self.last == -math.inf or now - self.last > max(_SILENCE[0], _SILENCE[1] * self.period):
            since = "yet" if self.last == -math.inf else f"for {now - self.last:.0f} s"
            cause = "; its messages have no fix, or no value" * self.is_void
            return "silent", f"no reading on {self.topic} {since}{cause}"
        if self.doubt > 0.5:
            return "faulty", "the filter relies on the other sensors"
        return "sound", f"{1 / self.period:.3g} Hz" if self.period else "one reading"
