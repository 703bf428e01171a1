from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

import flexcosim
from flexcosim.agents.grids.dc_flow import DcFlow
from flexcosim.agents.grids.grid import as_feeder, built_in
from flexcosim.agents.grids.power_flow import PowerFlow, Takers, VoltageCollapse


def solve_case33bw(load_mw, load_mvar):
    """By pandapower, on its own copy of the grid."""
    net = pandapower.networks.case33bw()
    net.load.p_mw, net.load.q_mvar = load_mw[net.load.bus], load_mvar[net.load.bus]
    pp.create_load(net, 0, load_mw[0], load_mvar[0])
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    return net


def test_the_ac_flow_agrees_with_pandapower():
    grid, rng = as_feeder(built_in("case33bw")), np.random.default_rng(0)
    load_mw, load_mvar = rng.uniform(-0.25, 0.3, (2, 33))
    flow, net = (
        PowerFlow(grid, "test").flow(load_mw, load_mvar),
        solve_case33bw(load_mw, load_mvar),
    )
    assert flow.voltage_pu == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)
    assert flow.import_mw == pytest.approx(net.res_ext_grid.p_mw[0], abs=1e-6)
    lines = net.res_line[net.line.in_service]
    ends = np.hypot(lines.p_from_mw, lines.q_from_mvar), np.hypot(lines.p_to_mw, lines.q_to_mvar)
    assert flow.line_mva == pytest.approx(np.maximum(*ends).to_numpy(), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "losses_mw", "lowest_pu"),
    [("case33bw", 0.20268, 0.91309), ("case16ci", 0.31278, 0.98113)],
)
def test_built_in_feeders_have_matpowers_losses(name, losses_mw, lowest_pu):
    grid = as_feeder(built_in(name))
    flow = PowerFlow(grid, name).flow(grid.load_mw, grid.load_mvar)
    assert flow.import_mw - grid.load_mw.sum() == pytest.approx(losses_mw, abs=1e-5)
    assert flow.voltage_pu.min() == pytest.approx(lowest_pu, abs=1e-5)


def test_shift_factors_agree_with_pandapowers_dc_flow():
    grid, net = built_in("case30"), pandapower.networks.case30()
    pp.rundcpp(net, numba=False)
    assert grid.load_mw.sum() == pytest.approx(net.load.p_mw.sum())
    flow = DcFlow(grid).shift_factors(np.arange(grid.line_from.size)) @ -net.res_bus.p_mw.to_numpy()
    assert flow == pytest.approx(net.res_line.p_from_mw.to_numpy(), abs=1e-8)


def test_the_meters_of_a_cleared_market_agree_with_pandapower():
    tables = flexcosim.study("market", "jiang").tables
    grid, units = built_in("case33bw"), tables["units"].query("operator == 'adn1'")
    generated = np.bincount(units.bus - 1, units.output_mw, 33)
    net = solve_case33bw(grid.load_mw - generated, grid.load_mvar)
    assert tables["dsos"].import_mw[0] == pytest.approx(net.res_ext_grid.p_mw[0], abs=1e-6)
    voltages = tables["buses"].query("operator == 'adn1'").voltage_pu
    assert voltages.to_numpy() == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)


def test_a_load_that_the_feeder_cannot_carry_is_an_error():
    grid = as_feeder(built_in("case33bw"))
    with pytest.raises(VoltageCollapse, match=r"power flow of mine .* 37.15 MW"):
        PowerFlow(grid, "mine").flow(10 * grid.load_mw, 10 * grid.load_mvar)


def test_the_grid_as_read_has_the_flow_of_the_reduced_feeder():
    """One line is doubled and turned round, and two others become transformers."""
    grid, twice = built_in("case33bw"), np.r_[np.arange(32), 3]
    lines = {name: getattr(grid, name)[twice] for name in ("resistance_pu", "reactance_pu")}
    lines["resistance_pu"][-1] *= 2
    start, end, ratio = grid.line_from[twice], grid.line_to[twice], np.ones(33)
    start[[8, 32]], end[[8, 32]], ratio[[1, 8]] = end[[8, 32]], start[[8, 32]], (0.97, 1.02)
    shape = {"line_from": start, "line_to": end, "ratio": ratio, "rating_mva": np.full(33, 4.0)}
    feeder = as_feeder(replace(grid, **lines, **shape))
    assert (feeder.line_to.size, feeder.as_read.line_to.size) == (32, 33)
    reduced, as_read = (
        PowerFlow(feeder, "test", as_read=flag).flow(grid.load_mw, grid.load_mvar)
        for flag in (False, True)
    )
    for name, values in vars(reduced).items():
        assert getattr(as_read, name) == pytest.approx(values, abs=1e-7)


def test_the_sensitivities_are_those_of_the_ac_flow():
    grid = as_feeder(built_in("case33bw"))
    physics, takers = PowerFlow(grid, "test"), Takers(np.array([17]), np.array([0.4]))
    loads = 0.3 * np.array([[grid.load_mw], [grid.load_mvar]])
    known = physics.linearise(*loads, takers)
    loads[:, 0, 17] += 1e-3 * np.array([1, 0.4])
    moved = physics.flow(*loads)
    change = (moved.import_mw - known.flow.import_mw) / 1e-3
    assert change - 1 == pytest.approx(known.import_factors()[0] - 1, rel=0.05)
    squared = (moved.voltage_pu**2 - known.flow.voltage_pu**2)[0] / 1e-3
    assert squared == pytest.approx(known.squared_voltage[:, 0], rel=0.06)
