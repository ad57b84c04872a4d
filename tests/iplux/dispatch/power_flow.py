"""Check an AC dispatch by pandapower's power flow at its set-points."""

import copy

import numpy as np
import pandapower as pp


def with_ac_limits(net):
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.85, 1.15
    for kind in ("gen", "sgen", "load", "storage"):
        net[kind][["min_q_mvar", "max_q_mvar"]] = (-60, 60) if kind == "gen" else (-3, 3)
    return net


def largest_differences(net):
    """By result table and column."""
    flow = copy.deepcopy(net)
    for kind in ("gen", "sgen", "load", "storage"):
        for column in ("p_mw", "vm_pu" if kind == "gen" else "q_mvar"):
            flow[kind][column] = net[f"res_{kind}"][column]
        flow[kind]["scaling"] = 1.0
    flow.gen["vm_pu"] = flow.gen.vm_pu.replace(0, 1)
    flow.ext_grid["vm_pu"] = net.res_bus.vm_pu[net.ext_grid.bus].fillna(1).to_numpy()
    if len(net.dcline):
        lines = net.res_dcline
        flow.dcline["p_mw"] = np.where(net.dcline.p_mw < 0, -lines.p_to_mw, lines.p_from_mw + 1e-12)
        flow.dcline[["vm_from_pu", "vm_to_pu"]] = lines[["vm_from_pu", "vm_to_pu"]].replace(0, 1)
    if "const_z_p_percent" in net.load and net.load.const_z_p_percent.any():
        flow.load = net.load
    pp.runpp(flow, numba=False, init="results", calculate_voltage_angles=True, tolerance_mva=1e-7)
    compared = {"bus": ["vm_pu", "va_degree", "p_mw"], "ext_grid": ["p_mw"]}
    for kind in ("line", "trafo", "trafo3w", "impedance", "shunt", "ward", "xward", "motor"):
        compared[kind] = list(net[f"res_{kind}"].filter(regex="^(p|q|loading)"))
    return {
        f"{kind}.{column}": np.nan_to_num(abs(net[f"res_{kind}"][column] - flow[f"res_{kind}"][column])).max(
            initial=0
        )
        for kind, columns in compared.items()
        for column in columns
        if len(net[kind])
    }
