"""One way in for every kind of feeder source."""

import os
import re
from pathlib import Path
from typing import Any

from scenarios import sheets
from scenarios.cases import paper_case
from scenarios.errors import InputError
from scenarios.feeder import Feeder
from scenarios.placement import Placement, assume_ratings, place_inverters
from scenarios.table import read_table
from scenarios.validation import validate


def load_feeder(source: Any, seed: int = 0, placement: Placement | None = None) -> Feeder:
    placement = placement or Placement()
    if isinstance(source, Feeder):
        feeder = validate(assume_ratings(source, placement))
    elif isinstance(source, str) and (case := re.fullmatch(r"case(\d)", source)):
        feeder = paper_case(int(case[1]), seed)
    elif isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in sheets.SUFFIXES:
        feeder = read_table(Path(source), placement)
    else:
        raise InputError(f"{source}: not case1 to case7 or a feeder table")
    return place_inverters(feeder, placement, seed)
