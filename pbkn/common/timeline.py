"""Items in the order of their times, so that a late reading can rewind a filter."""

from bisect import bisect_left, bisect_right
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Timeline(Generic[Item]):
    def __init__(self) -> None:
        self.times: list[float] = []
        self.items: list[Item] = []

    def __copy__(self) -> "Timeline[Item]":
        other = Timeline[Item]()
        other.times, other.items = self.times.copy(), self.items.copy()
        return other

    def before(self, time: float) -> int:
        """How many items are earlier."""
        return bisect_left(self.times, time)

    def until(self, time: float) -> int:
        """How many items are not later."""
        return bisect_right(self.times, time)

    def add(self, time: float, item: Item) -> None:
        self.items.insert(place := self.until(time), item)
        self.times.insert(place, time)

    def drop(self, start: int, stop: int | None = None) -> None:
        del self.times[start:stop], self.items[start:stop]
