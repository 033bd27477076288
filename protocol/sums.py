"""Addition that gives the same bits on every version of Python.

From 3.12 on the built-in `sum` compensates for rounding, so agents on two versions would disagree.
Use `total` for floats and complex numbers, and keep `sum` for counts.
"""

import sys
from collections.abc import Iterable
from functools import reduce
from operator import add
from typing import TYPE_CHECKING, TypeVar

Number = TypeVar("Number", float, complex)

if TYPE_CHECKING or sys.version_info >= (3, 12):

    def total(values: Iterable[Number]) -> Number:
        """Add the values from left to right, starting from 0."""
        return reduce(add, values, 0)

else:
    total = sum
