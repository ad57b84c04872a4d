"""Compare `rundcopp` and `runopp` with pandapower's, column by column."""

from copy import deepcopy

import pandapower as pp
import pandas as pd

import iplux


def assert_results_as_in_pandapower(net: pp.pandapowerNet, run: str = "rundcopp", **options) -> None:
    theirs = deepcopy(net)
    getattr(pp, run)(theirs, numba=False, PDIPM_COSTTOL=1e-9, PDIPM_COMPTOL=1e-8, **options)
    getattr(iplux, run)(net, tol=1e-8, **options)
    assert_same_results(net, theirs)


def assert_same_results(net: pp.pandapowerNet, expected: pp.pandapowerNet) -> None:
    assert abs(net.res_cost - expected.res_cost) <= 1e-5 * abs(expected.res_cost)
    for name, table in expected.items():
        if name.startswith("res_") and isinstance(table, pd.DataFrame) and len(table) + len(net[name]):
            pd.testing.assert_frame_equal(net[name], table.astype(float), rtol=1e-4, atol=2e-3, obj=name)
