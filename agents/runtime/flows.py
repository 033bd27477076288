"""What one end of each line takes its flow to be, over time. The coordinator compares the ends."""

from collections.abc import Sequence


class MeanFlows:
    """A mean in which a sample counts by its round and by the rounds that it stands for.

    So the start, in which honest ends differ too, counts for little.
    """

    def __init__(self, after_round: int = 0) -> None:
        self._sums: Sequence[float] = ()
        self._after_round = self._round = after_round

    def add(self, flows_kvar: Sequence[float], round_number: int) -> None:
        weight, self._round = round_number**2 - self._round**2, round_number
        sums = self._sums if len(self._sums) == len(flows_kvar) else [0.0] * len(flows_kvar)
        self._sums = [x + weight * kvar for x, kvar in zip(sums, flows_kvar, strict=True)]

    @property
    def rounds(self) -> tuple[int, int]:
        return self._after_round + 1, self._round

    @property
    def kvar(self) -> tuple[float, ...]:
        return tuple(float(x) / (self._round**2 - self._after_round**2) for x in self._sums)


class RecentFlows:
    """The mean over at least the later half of a track, and over none of the agent's own start.

    A new mean begins at each power of two, so all agents' means cover the same periods.
    """

    def __init__(self) -> None:
        self.mean = MeanFlows()
        self._means: list[MeanFlows] = []
        self._first_period: int | None = None

    def add(self, flows_kvar: Sequence[float], period: int) -> None:
        if self._first_period is None:
            self._first_period = period
        for each in self._means:
            each.add(flows_kvar, period)
        if period.bit_count() == 1 and period >= 2 * self._first_period:
            self.mean = self._means[-1] if self._means else self.mean
            self._means = [*self._means[-1:], MeanFlows(period)]
