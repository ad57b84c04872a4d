"""Storage, which draws P = c - d in periods of h hours.

energy    E_t - E_{t-1} = h (η_c c_t - d_t / η_d)    least ≤ E_t ≤ most
duty      c_t / c_max + d_t / d_max ≤ 1              c_t, d_t ≥ 0
"""

import numpy as np
import scipy.sparse as sp

import iplux_core as core
from iplux.dispatch.features.feature import Feature, Loaded, Outlook, State, differences, in_first_period
from iplux.dispatch.forms.formulation import Formulation
from iplux.dispatch.grid import Numbers, Positions

TIE_BREAK = 1e-4
"""Where free power may be curtailed, discharging costs this share of a typical price, so that it waits."""


class Storage(Feature):
    def __init__(self, model: Formulation, stores: Positions, hours: float) -> None:
        units, homes = model.grid.generators, model.homes.units[:, stores]
        scale, tile = model.power_scale[stores], model.tile
        self.model, self.stores, self.limits = model, stores, units.energy[stores, :2].T
        into, out_of = units.efficiency[stores].T
        self.gain, self.loss = hours * into, hours / out_of
        most = np.maximum([units.maximum[stores], -units.minimum[stores]], 0)
        tie_break = TIE_BREAK * model.area.typical.curtailing_price
        self.charge = model.add_variables("charge", homes, scale, h=core.Box(0, tile(most[0])))
        self.discharge = model.add_variables(
            "discharge", homes, scale, f=core.Linear(tie_break), h=core.Box(0, tile(most[1]))
        )
        # Costs are per hour. A final charge is priced just below the load that it could displace.
        final, worth = units.final_energy[stores], units.end_value[stores] + tie_break * into / 2
        price = 0.9 * (model.area.shed_cost or 0) * out_of * (final > 0)
        ending = core.Hinge(price / hours, final, np.inf) + core.Linear(-worth / hours)
        last = np.arange(len(stores)) + (model.periods - 1) * len(stores)
        costs = core.Box(*map(tile, self.limits)) + ending.on(last)
        self.energy = model.add_variables("energy", homes, 2 * hours * scale, h=costs)

        def ways(charging: Numbers, discharging: Numbers) -> dict:
            return {
                self.charge: sp.diags_array(tile(charging)),
                self.discharge: sp.diags_array(tile(discharging)),
            }

        drawn = {model.power: model.picking(stores, len(units)), self.charge: -1.0, self.discharge: 1.0}
        model.add_rows("storage power", homes, drawn, scale)
        stored = {self.energy: differences(len(stores), model.periods), **ways(-self.gain, self.loss)}
        self.law = model.add_rows("stored energy", homes, stored, hours * scale)
        duty = ways(*np.divide(1, most, out=np.zeros_like(most), where=most > 0))
        model.add_rows("storage duty", homes, duty, 1.0, 1.0, at_most=True)

    def load(self, loaded: Loaded, past: State, outlook: Outlook) -> None:
        loaded.solver.update(self.law, rhs=in_first_period(past.energy, self.model.periods))

    def entering(self, weights: Numbers) -> dict:
        return {self.energy: None, self.law: None}

    def apply(self, solution: core.Solution, past: State, outlook: Outlook, state: State) -> State:
        power, stores, (least, most) = state.power.copy(), self.stores, self.limits
        gain, loss = self.gain, self.loss
        # Power that goes in and comes out again within the period only burns energy.
        both = np.minimum(solution[self.charge], solution[self.discharge])[: len(stores)]
        kept = np.maximum(past.energy - both * (loss - gain), least - gain * np.maximum(power[stores], 0))
        power[stores] = np.clip(power[stores], -np.maximum(kept - least, 0) / loss, (most - kept) / gain)
        power = outlook.allowed(power)
        energy = kept + power[stores] * np.where(power[stores] > 0, gain, loss)
        return state._replace(power=power, energy=np.clip(energy, least, most))
