import pandas as pd
import pytest

from iplux import InputError
from iplux.consensus.data import read

HOMES = pd.DataFrame({"town": ["north", "North", "east"], "size": [40, 90, 60], "kwh": [2, 4, 3]})


def data_of(frame):
    return read(frame, "kwh", two_classes=False, by="town", ignore=[])


def test_agents_may_be_named_in_the_index_and_in_any_letter_case():
    assert data_of(HOMES.set_index("town")).holders == ["north", "north", "east"]


def test_a_column_of_words_is_left_out_aloud_but_spoilt_numbers_are_refused():
    with pytest.warns(UserWarning, match="left out: remarks"):
        assert data_of(HOMES.assign(remarks=["checked", "", "new"])).names == ["size"]
    with pytest.raises(InputError, match="'40 m' is not a number"):
        data_of(HOMES.assign(size=["40 m", "90 m", "60 m"]))
