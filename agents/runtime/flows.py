"""What one end of each line takes its flow to be, over time. The coordinator compares the ends."""

from collections.abc import Sequence


class MeanFlows:
    """A mean in which a sample counts by its round and by the rounds that it stands for.

    So the start, in which honest ends differ too, counts for little.
    """

    def __init__(self) -> None:
        self._sums: Sequence[float] = ()
        self._first_round = self._round = 0

    def add(self, flows_kvar: Sequence[float], round_number: int) -> None:
        weight, self._round = round_number**2 - self._round**2, round_number
        if len(flows_kvar) != len(self._sums):
            self._first_round = round_number
            self._sums = [kvar * round_number**2 for kvar in flows_kvar]
        else:
            self._sums = [x + weight * kvar for x, kvar in zip(self._sums, flows_kvar, strict=True)]

    @property
    def rounds(self) -> tuple[int, int]:
        return self._first_round, self._round

    @property
    def kvar(self) -> tuple[float, ...]:
        return tuple(float(each) / self._round**2 for each in self._sums)
