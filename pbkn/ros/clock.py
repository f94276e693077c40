"""Tells a clock that has jumped from a few messages with wrong stamps."""

import math
from collections import Counter

from pbkn.ros.readings import Reading

_DISORDER = 1.0  # seconds by which one stream's messages may overtake each other
LONGEST_GAP = 600.0  # seconds without any message, after which the filter starts again
# A jump is believed once so many readings in a row show it; one back must also last a second.
_AHEAD, _BACK = 3, 5
_MOST = 1000  # readings, after which a jump back is believed even if their stamps stand still


class Clock:
    """The time of the data. Readings up to `history` seconds behind it are merely late."""

    def __init__(self) -> None:
        self.history, self.now = 10.0, -math.inf
        self.dropped: Counter[str] = Counter()  # by topic
        self._newest: dict[str, float] = {}
        self._arrival = 0.0  # on the node's clock, of the reading that set `now`
        self._suspects: list[Reading] = []

    def admit(self, reading: Reading, arrival: float) -> tuple[bool, list[Reading]]:
        """Whether the filter must start again, and the readings that it is then to take."""
        allowed = self.now + self.history + max(arrival - self._arrival, 0.0)
        is_ahead = reading.time > allowed > -math.inf
        own = self._newest.get(reading.stream, -math.inf)
        is_behind = reading.time < max(own - _DISORDER, self.now - self.history)
        gap = reading.time - self.now
        held = self._suspects
        goes_on = bool(held) and (is_ahead if held[-1].time > self.now else is_behind)
        held, self._suspects = ([], held) if goes_on else (held, [])
        taken = [each for each in held if self.now - self.history <= each.time <= self.now]
        self.dropped.update(each.stream.partition(":")[0] for each in held if each not in taken)
        if not (is_ahead or is_behind):
            return LONGEST_GAP < gap < math.inf, self._taking([*taken, reading], arrival)
        run = self._suspects
        run.append(reading)
        lasts = len(run) >= _BACK and (run[-1].time - run[0].time >= _DISORDER or len(run) >= _MOST)
        if not (len(run) >= _AHEAD if is_ahead else lasts):
            return False, taken
        self._suspects = []
        run = [each for each in run if abs(each.time - reading.time) <= LONGEST_GAP]
        if restarts := is_behind or gap > LONGEST_GAP:
            self.now, self._newest = -math.inf, {}
        return restarts, self._taking(run, arrival)

    def _taking(self, readings: list[Reading], arrival: float) -> list[Reading]:
        for stream, time, *_ in readings:
            self._newest[stream] = max(self._newest.get(stream, time), time)
            if time > self.now:
                self.now, self._arrival = time, arrival
        return readings

    def estimated(self, clock: float) -> float:
        """The data's time, as far as the node's clock has run on since the last reading."""
        return self.now + max(clock - self._arrival, 0.0)

    @property
    def is_live(self) -> bool:
        """Whether the stamps are of the node's own clock, and not of a replay without one."""
        return abs(self._arrival - self.now) < self.history
