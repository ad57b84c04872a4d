"""Replacements for `pandapower.rundcopp` and `pandapower.runopp`."""

import difflib
import inspect
import warnings
from dataclasses import replace
from typing import Any

import pandapower
import pandas as pd
from pandapower.auxiliary import OPFNotConverged, pandapowerNet
from pandapower.pypower.ppoption import ppoption

from iplux.dispatch.forms.point import AT_LIMIT
from iplux.dispatch.readers.pandapower import ac_data
from iplux.dispatch.readers.pandapower.net import Translation, translate
from iplux.dispatch.results.explanations import shortage
from iplux.dispatch.results.net import result_tables
from iplux.dispatch.results.result import Result
from iplux.dispatch.solving import solve
from iplux_core.errors import InputError, IpluxError

_OTHER_STUDIES = ("_3ph", "_est", "_sc")
# What pandapower's calculations take from **kwargs, and what its loops pass on to them.
_PASSED_ON = """
    init_vm_pu init_va_degree delta_q lightsim2grid neglect_open_switch_branches only_v_results permc_spec
    recycle use_umfpack v_debug copy_constraints_to_ppc tdpf_update_r_theta run run_control_fct
    output_writer output_writer_fct progress_function ts_variables ctrl_variables start_step stop_step
    check_each_level continue_on_divergence raise_errors
"""


class NoOptimumError(OPFNotConverged, IpluxError):
    """The run ended without an optimum. The message says why; `result` has the status and the rest."""

    result: Result


def rundcopp(
    net: pandapowerNet,
    verbose: bool = False,
    check_connectivity: bool = True,
    suppress_warnings: bool = True,
    switch_rx_ratio: float = 0.5,
    delta: float = 1e-10,
    trafo3w_losses: str = "hv",
    **options: Any,
) -> None:
    """Dispatch a net by DC optimal power flow, and fill `net.res_*`, `res_cost` and `OPF_converged`.

    The named arguments are pandapower's; `check_connectivity`, `suppress_warnings` and `delta` have no
    effect. Of the `options`, those of `iplux.dispatch.solve` go to it. Others are ignored, with a warning
    unless pandapower knows them. Without an optimum the result tables are left empty
    and `NoOptimumError`, an `OPFNotConverged`, is raised.
    """
    _run(_translated(net, switch_rx_ratio, trafo3w_losses), net, verbose, _own_options(options))


def runopp(
    net: pandapowerNet,
    verbose: bool = False,
    calculate_voltage_angles: bool = True,
    check_connectivity: bool = True,
    suppress_warnings: bool = True,
    switch_rx_ratio: float = 2,
    delta: float = 1e-10,
    init: str = "flat",
    numba: bool = True,
    trafo3w_losses: str = "hv",
    consider_line_temperature: bool = False,
    **options: Any,
) -> None:
    """Dispatch a net by AC optimal power flow, to a local optimum. All else is as in `rundcopp`.

    The start is always flat. Loads depend on the voltage only with `voltage_depend_loads=True`, as in
    pandapower, and `OPF_FLOW_LIM=0` limits apparent power in place of current.
    """
    changed = (
        ac_data.as_asked(net, bool(calculate_voltage_angles), consider_line_temperature)
        if isinstance(net, pandapowerNet)
        else net
    )
    translation = _translated(
        net, switch_rx_ratio, trafo3w_losses, changed, bool(options.get("voltage_depend_loads"))
    )
    if (limited := options.get("OPF_FLOW_LIM", 2)) != 2:
        if limited != 0:
            raise InputError("OPF_FLOW_LIM must be 2, for current, or 0, for apparent power.")
        translation.grid.branches.by_current[:] = False
    _run(translation, net, verbose, _own_options(options) | {"model": "ac"})
    if consider_line_temperature and len(net.line):
        net.res_line["r_ohm_per_km"] = changed["line"].r_ohm_per_km


def _translated(
    net: pandapowerNet,
    switch_rx_ratio: float,
    trafo3w_losses: str,
    changed: Any = None,
    dependent_loads: bool = False,
) -> Translation:
    if not isinstance(net, pandapowerNet):
        raise InputError("this takes a pandapower net. For a name or a file, use iplux.dispatch.solve.")
    _clear_results(net)
    name = str(net.get("name") or "net")
    return translate(changed or net, name, switch_rx_ratio, trafo3w_losses, dependent_loads, drop_in=True)


def _run(translation: Translation, net: pandapowerNet, verbose: bool, options: dict[str, Any]) -> None:
    result = solve(translation.grid, **options)
    if verbose:
        print(result.message)
    if result.status != "optimal":
        error = NoOptimumError(result.message)
        error.result = result
        raise error
    point = result.point
    shed = point.shed * (abs(point.shed) > AT_LIMIT * result._model.typical)
    if shed.any():
        warnings.warn(
            f"{shortage(result._model.grid, shed)}. The results show the power that remains.", stacklevel=2
        )
    net.update(result_tables(translation, result._model.grid, replace(point, shed=shed)))
    net.update(res_cost=float(result.cost), OPF_converged=True)


def _own_options(options: dict[str, Any]) -> dict[str, Any]:
    own = inspect.signature(solve).parameters
    functions = pandapower.runpp, pandapower.runopp, pandapower.rundcopp
    theirs = [name for function in functions for name in inspect.signature(function).parameters]
    known = [*own, *theirs, *ppoption(), *_PASSED_ON.split()]
    spellings = {name.lower(): name for name in known}
    for name in sorted(options.keys() - known):
        close = difflib.get_close_matches(name.lower(), spellings, 1, 0.7)
        hint = f" Did you mean {spellings[close[0]]}?" if close else ""
        warnings.warn(f"{name} is ignored: neither IPLUX nor pandapower knows it.{hint}", stacklevel=3)
    return {name: value for name, value in options.items() if name in own}


def _clear_results(net: pandapowerNet) -> None:
    net.update(OPF_converged=False, converged=False)
    net.pop("res_cost", None)
    for name, table in net.items():
        is_ours = name.startswith("res_") and not name.endswith(_OTHER_STUDIES)
        if is_ours and isinstance(table, pd.DataFrame) and len(table):
            net[name] = table.iloc[:0]
