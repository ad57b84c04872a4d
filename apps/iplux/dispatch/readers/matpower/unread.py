"""What a MATPOWER case may hold. Anything else might change the answer, and is named."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

_READ = "version baseMVA bus gen branch gencost dcline dclinecost gen_name"
_DESCRIPTIVE = (
    r"areas gentype genfuel \w*names? \w*comments? description source_\w+ bus_(geo|coords?) __\w+__"
)
_SOLUTION = "order om x mu f g dg var lin nle nli nln qdc nlc cost et success iterations raw"
_KNOWN = re.compile("|".join(f"{_READ} {_DESCRIPTIVE} {_SOLUTION}".split()))
_WIDTHS = {"bus": 17, "gen": 25, "branch": 21, "dcline": 23}
"""The columns that MATPOWER defines, with those of a solution."""


def warn_of_unread(case: Mapping[str, Any], given: set[str]) -> None:
    """`given` are the fields that are not empty. The matrices have been checked."""
    parts = sorted(
        name for name in {field.partition(".")[0] for field in given} if not _KNOWN.fullmatch(name)
    )
    for field, width in _WIDTHS.items():
        if field in given:
            beyond = np.nan_to_num(np.atleast_2d(case[field])[:, width:]).any(axis=0)
            parts += [f"column {width + 1 + k} of {field}" for k in np.flatnonzero(beyond)]
    if parts:
        warnings.warn(f"these parts of the case are not modelled: {', '.join(parts)}.", stacklevel=3)
