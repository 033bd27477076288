"""No change moves an answer unawares. Another numpy or processor may move its last digits."""

import json

import pytest

from tests.golden.cases import CASES, GOLDEN, answer, result_of
from tests.release.compare import differences


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_answer_is_the_frozen_one(name):
    def is_close(_, old, new):
        return new == pytest.approx(old, rel=1e-6, abs=1e-3)

    frozen = json.loads((GOLDEN / f"{name}.json").read_text())
    assert list(differences(frozen, answer(result_of(name)), is_close)) == []
