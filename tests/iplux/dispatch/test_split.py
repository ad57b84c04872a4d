"""Each agent gets only its own model, and together they find the whole model's answer."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from iplux.dispatch import read, schedule, solve
from iplux.dispatch.options import Options
from iplux.dispatch.scheduling import read_schedule, roll
from iplux.dispatch.solving import dispatch, read_case
from iplux.dispatch.split import split, whole
from iplux.loop.fingerprint import fingerprint
from tests.iplux.dispatch.random_nets import random_net
from tests.threads import in_threads

CASE = "pglib:case30_as"
CURVES = pd.DataFrame({"generator": ["gen 1", "gen 2", "gen 4", "gen 6"], "beta": [1, 0.5, 0.8, 0.3]})
BATTERIES = pd.DataFrame({"bus": [5, 30], "power_mw": [20, 5], "energy_mwh": [60, 20], "soc_percent": 30})
DAY = pd.DataFrame({"factor": [0.7, 0.8, 1.05, 1.1, 0.9]})


def models(case, **given):
    options = Options(case=case, **given)
    grid, timeline = read_schedule(options) if "profile" in given else (read_case(options), None)
    return split(whole(grid, options, timeline))


def apart(program, areas, **given):
    return in_threads(
        len(areas), lambda transport: program(areas[transport.rank], Options(**given), transport)
    )


def assert_alike(parts, table, tolerance):
    joined = pd.concat(parts)
    assert sorted(map(str, joined.index)) == sorted(map(str, table.index))
    np.testing.assert_allclose(joined.loc[table.index], table, atol=tolerance)


@pytest.mark.parametrize(
    "given",
    [
        {"emissions": CURVES, "emission_cap": 170, "reserve": 20},
        {"model": "copper", "shed_cost": 3.3, "areas": 4},
        {"model": "ac", "shed_cost": 100},
        {"contingencies": ["branch 1", "branch 2", "branch 5", "branch 36"], "overload_cost": 2},
    ],
    ids=["dc", "copper", "ac", "secure"],
)
def test_private_areas_find_the_dispatch_of_the_whole(given):
    expected, parts = solve(CASE, **given), apart(dispatch, models(CASE, **given))
    for part in parts:
        assert (part.status, part.cost) == ("optimal", pytest.approx(expected.cost, rel=1e-5))
        assert part.iterations <= 1.5 * expected.iterations
    assert_alike([part.generators.p_mw for part in parts], expected.generators.p_mw, 0.05)
    for column in expected.buses.filter(["price", "energy_price", "angle_degree", "vm_pu"]):
        assert_alike([part.buses[column] for part in parts], expected.buses[column], 0.01)
    if "contingencies" in given:
        assert expected.security_cost > 1
        assert_alike([part.contingencies.p_mw for part in parts], expected.contingencies.p_mw, 0.05)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(3))
def test_any_cut_of_a_net_with_shifters_and_dc_lines(seed):
    grid = read(random_net(seed))
    cut = dict(
        zip(grid.buses.label, np.random.default_rng(seed).permutation(len(grid.buses)) % 3, strict=True)
    )
    expected = solve(grid, shed_cost=1000)
    for part in apart(dispatch, models(grid, areas=cut, shed_cost=1000)):
        assert (part.status, part.cost) == ("optimal", pytest.approx(expected.cost, rel=1e-4))


@pytest.mark.parametrize(
    "given",
    [
        {"emission_budget": 450},
        {"absent": {"gen 6": (1, None), "branch 6": (2, 3)}},
        {"emission_cap": 160},
        {"model": "ac", "steps": 2},
        {"contingencies": ["branch 1", "branch 2"], "overload_cost": 2, "steps": 2},
    ],
    ids=["budget", "dropouts", "cap", "ac", "secure"],
)
def test_private_areas_find_the_schedule_of_the_whole(given):
    given |= {"profile": DAY, "horizon": 3, "ramp": 0.2, "storage": BATTERIES, "emissions": CURVES}
    expected, parts = schedule(CASE, **given), apart(roll, models(CASE, **given))
    assert {part.status for part in parts} == {expected.status} == {"optimal"}
    assert parts[0].iterations <= 1.5 * expected.iterations
    np.testing.assert_allclose(
        sum(part.steps.horizon_cost for part in parts), expected.steps.horizon_cost, rtol=1e-4
    )
    assert max(part.steps.imbalance_mw.abs().max() for part in parts) < 0.01
    assert_alike([part.prices.T for part in parts], expected.prices.T, 0.02)


def test_where_it_does_not_matter_when_load_is_shed_the_total_is_the_same():
    given = {"emission_cap": 160, "emission_budget": 450, "absent": {"gen 6": (1, None), "branch 6": (2, 3)}}
    given |= {"profile": DAY, "horizon": 3, "ramp": 0.2, "storage": BATTERIES, "emissions": CURVES}
    expected, parts = schedule(CASE, **given), apart(roll, models(CASE, **given))
    assert expected.steps.unserved_mw.sum() > 1
    assert sum(part.cost for part in parts) == pytest.approx(expected.cost, rel=1e-5)


def test_a_private_area_resumes_from_its_own_journal(tmp_path):
    def run(steps, **given):
        areas = models(CASE, profile=DAY, horizon=2, steps=steps, ramp=0.2, storage=BATTERIES)

        def program(transport):
            out = tmp_path / f"area{transport.rank}" if given else None
            return roll(areas[transport.rank], Options(out=out, **given), transport)

        return in_threads(len(areas), program)

    run(1, resume=False)
    for resumed, unbroken in zip(run(3, resume=True), run(3), strict=True):
        pd.testing.assert_frame_equal(resumed.generation, unbroken.generation)


def test_an_area_holds_nothing_of_the_loads_units_or_costs_of_others():
    """All that it gets stays as it is when those change, but for the few figures of the whole."""
    grid = read(CASE)
    first = models(grid, profile=DAY)[0]
    abroad = ~np.isin(grid.buses.label, first.inside.buses.label)
    buses, units = grid.buses, grid.generators
    assert abroad[units.bus].any() and buses.demand[abroad].any()
    more, dearer = 1 + abroad, 1 + abroad[units.bus]
    other = replace(
        grid,
        buses=replace(
            buses, **{name: more * getattr(buses, name) for name in ("demand", "load", "reactive", "shunt")}
        ),
        generators=replace(units, maximum=dearer * units.maximum, cost=dearer[:, None] * units.cost),
    )
    second = models(other, profile=DAY)[0]

    def held(area):
        profile = area.timeline.profile
        parts = area.grid.buses, area.grid.generators, area.inside.buses, area.inside.generators, profile
        return fingerprint([vars(part) for part in parts])

    assert held(first) == held(second)
    assert first.grid.fixed is None
    assert len(first.grid.generators) == (~abroad[units.bus]).sum()
    own_load = first.timeline.profile.actual[:, 0] / DAY.factor
    assert own_load.to_numpy() == pytest.approx(abs(buses.load + 1j * buses.reactive_load)[~abroad].sum())
