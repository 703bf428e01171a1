"""A TSO's grid file with its generators, phase shifters and shunts, by hand and by pandapower."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from scipy.io import savemat

import flexcosim
from flexcosim.sims.readers.grids.matlab import FIELDS, read_assignments
from flexcosim.sims.scenario.load import load
from support import small_system

# Three like lines in a ring, and 150 MW of load at bus 3.
RING = """function mpc = ring
mpc.baseMVA = 100;
mpc.bus = [
    1 3 0   0 0 0 1 1 0 220 1 1.1 0.9;
    2 2 0   0 0 0 1 1 0 220 1 1.1 0.9;
    3 1 150 0 0 0 1 1 0 220 1 1.1 0.9;
];
mpc.gen = [
    1 0 0 0 0 1.05 100 1 200 0;
    3 0 0 0 0 1    100 0 500 0;
    2 0 0 0 0 1    100 1 100 10;
];
mpc.branch = [
    1 2 0 0.1 0 0 0 0 0 0 1;
    2 3 0 0.1 0 0 0 0 0 0 1;
    1 3 0 0.1 0 0 0 0 0 0 1;
];
mpc.gencost = [
    2 0 0 3 0.1  10 7 0 0 0;
    2 0 0 4 1    1  1 1 0 0;
    2 0 0 3 0.05 25 3 0 0 0;
];
"""
LISTED = [{"bus": 1, "max_mw": 400, "bid": 50}]


def ring(folder, change=""):
    (folder / "ring.m").write_text(RING + change)
    return str(folder / "ring.m")


def one_hour(grid, **tso):
    scenario = small_system(dsos=[], prices={"energy": 0}, tso={"grid": grid, **tso})
    scenario["time"]["ptu_minutes"] = 60
    return scenario


def run_net(net, folder):
    pp.to_json(net, str(folder / "net.json"))
    return flexcosim.run(one_hour(str(folder / "net.json")))


@pytest.mark.parametrize(
    ("change", "outputs", "price", "cost"),
    [
        ("", [100, 50], 30, 2007 + 1378),
        # Slopes of 20 and 35, with the kink at 40 MW.
        ("mpc.gencost(3, :) = [1 0 0 3 10 300 40 900 80 2300];", [110, 40], 32, 2317 + 900),
        # A pump that values its energy at 44.
        ("mpc.gen(3, [9 10]) = [0 -50]; mpc.gencost(3, 4:6) = [2 44 0];", [170, -20], 44, 3717),
        # A shunt draws its 15 MW, though the reference bus holds 1.05 p.u.
        ("mpc.bus(3, 5) = 15;", [105, 60], 31, 2159.5 + 1683),
    ],
)
def test_a_case_is_dispatched_at_equal_marginal_costs(tmp_path, change, outputs, price, cost):
    results = flexcosim.run(one_hour(ring(tmp_path, change)))
    assert results.tables["units"].unit.tolist() == ["gen1", "gen3"]
    assert results.tables["units"].output_mw.tolist() == pytest.approx(outputs, abs=1e-4)
    assert results.tables["buses"].price.tolist() == pytest.approx([price] * 3, rel=1e-5)
    assert results.summary["system_cost"] == pytest.approx(cost, rel=1e-7)


def test_a_mat_file_gives_gencos_and_then_is_not_needed(tmp_path):
    text = RING + "mpc.branch(3, 10) = 3; mpc.gencost(3, :) = [1 0 0 3 10 300 40 900 80 2300];"
    savemat(file := tmp_path / "ring.mat", {"mpc": read_assignments(text, (*FIELDS, "gencost"))})
    results = flexcosim.run(one_hour(str(file), gencos=[]))
    assert results.summary["system_cost"] == pytest.approx(3217, rel=1e-7)
    file.unlink()
    again = flexcosim.run(results.save(tmp_path / "out"))
    assert again.summary == results.summary
    assert again.tables["lines"].flow_mw.tolist() == results.tables["lines"].flow_mw.tolist()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("mpc.gen(2, 8) = 1;", "gen2 at bus 3 has a cubic or higher cost"),
        ("mpc.gencost(1, 5) = -1;", "gen1 at bus 1 has a cost that is not convex"),
        ("mpc.gencost(3, :) = [1 0 0 3 0 0 10 90 20 100];", "at 10 MW its slope falls from 9 to 1"),
        ("mpc.gencost(3, :) = [1 0 0 2 5 0 5 9 0 0];", "gen3 .* points with rising outputs"),
        ("mpc.gencost = [];", r"no mpc.gencost.* list tso.gencos"),
        ("mpc.gencost = [2 0 0 2 1 0];", "1 rows .* each of the 3 generators"),
        ("mpc.gencost(1, 4) = 7;", "gen1 at bus 1 has n = 7"),
        ("mpc.gencost(1, 1) = 3;", "gen1 at bus 1 has the cost model 3"),
        ("mpc.gencost(1, 6) = NaN;", "gen1 at bus 1 .* no finite number"),
        ("mpc.gencost = costs();", "line 23: .* is not understood"),
        ("mpc.gen(1, 9) = Inf;", "gen1 at bus 1 needs a finite"),
        ("mpc.gen(3, 9) = 5;", "gen3 at bus 2 has a lowest output of 10 MW, above"),
    ],
)
def test_costs_that_cannot_be_honoured_matter_only_if_they_are_used(tmp_path, change, message):
    with pytest.raises(flexcosim.InputError, match=rf"tso\.grid: .*ring\.m: .*{message}"):
        load(one_hour(ring(tmp_path, change)), {})
    assert len(load(one_hour(ring(tmp_path, change), gencos=LISTED), {}).scenario.tso.gencos) == 1


def test_a_marginal_cost_above_the_unserved_price_is_refused(tmp_path):
    with pytest.raises(flexcosim.InputError, match="gen1 of tso bids 4010"):
        flexcosim.run(one_hour(ring(tmp_path, "mpc.gencost(1, 5) = 10;")))


def test_a_phase_shifter_drives_a_flow_around_its_loop(tmp_path):
    file, around = ring(tmp_path, "mpc.branch(3, 10) = 3;"), np.radians(3) / 0.3 * 100
    for grid, mw in ((file, around), ({"file": file, "ignore": ["phase_shift"]}, 0)):
        flows = flexcosim.run(one_hour(grid, gencos=LISTED)).tables["lines"].flow_mw
        assert flows.tolist() == pytest.approx([50 + mw, 50 + mw, 100 - mw], abs=1e-6)
    # Line 1-3 carries 50 MW and a third of the first unit's output, less that flow.
    limit = [{"from": 1, "to": 3, "mw": 60}]
    units = flexcosim.run(one_hour(file, line_limits=limit)).tables["units"]
    for column in ("scheduled_mw", "output_mw"):
        assert units[column][0] == pytest.approx(3 * (10 + around), abs=1e-4)


def test_a_feeder_takes_no_phase_shift(tmp_path):
    tso = load(one_hour(ring(tmp_path, "mpc.branch(3, 10) = 3;")), {}).scenario.tso
    dso = {"name": "dso", "bus": 7, "grid": tso.grid.model_dump(by_alias=True)}
    with pytest.raises(flexcosim.InputError, match=r"dsos\[0\].grid: .* has a phase shift"):
        flexcosim.run(small_system(dsos=[dso]))


def meshed():
    """With a tapped phase shifter, a shunt, a line at its limit, and each kind of unit."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [220, 220, 110, 110])
    pp.create_ext_grid(net, 0, 1.04, min_p_mw=-50, max_p_mw=300)
    pp.create_gen(net, 1, 0, min_p_mw=10, max_p_mw=120, controllable=True)
    pp.create_gen(net, 2, 15, min_p_mw=0, max_p_mw=90, controllable=False)
    pp.create_gen(net, 2, 0, min_p_mw=0, max_p_mw=500, in_service=False)
    pp.create_sgen(net, 3, 30, min_p_mw=-20, max_p_mw=150, controllable=True)
    ends = [0, 2], [1, 3]
    pp.create_lines_from_parameters(net, *ends, 30, 0.05, 0.4, 0, [1, 0.2], max_loading_percent=100)
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_step_percent": 2, "tap_changer_type": "Ratio"}
    for high, low, shift in ((0, 2, 0), (1, 3, 4)):
        pp.create_transformer_from_parameters(
            net, high, low, 200, 220, 110, 0.3, 12, 0, 0, shift, tap_pos=shift / 2, **tap
        )
    pp.create_loads(net, [2, 3], [60, 170])
    pp.create_shunt(net, 3, 0, 6)
    return net


@pytest.mark.parametrize("piecewise", [False, True])
def test_a_net_has_the_optimum_and_the_flows_of_pandapower(tmp_path, piecewise):
    net = meshed()
    for kind, bid in (("ext_grid", 20), ("gen", 24), ("sgen", 45)):
        if piecewise:
            pp.create_pwl_cost(net, 0, kind, [[-50, 40, bid], [40, 300, bid + 9]])
        else:
            pp.create_poly_cost(net, 0, kind, bid, cp0_eur=11, cp2_eur_per_mw2=0.03)
    results = run_net(net, tmp_path)
    pp.rundcopp(net)
    assert results.summary["system_cost"] == pytest.approx(net.res_cost, rel=1e-6)
    assert results.tables["buses"].price.tolist() == pytest.approx(net.res_bus.lam_p, rel=1e-4)
    assert results.tables["lines"].loading.max() == pytest.approx(1)

    output = results.tables["units"].set_index("unit").output_mw
    assert output.index.tolist() == ["ext_grid 0", "gen 0", "gen 1", "sgen 0"]
    net.gen.loc[0, "p_mw"], net.sgen.loc[0, "p_mw"] = output["gen 0"], output["sgen 0"]
    pp.rundcpp(net, numba=False)
    flows = [*net.res_line.p_from_mw, *net.res_trafo.p_hv_mw]
    assert results.tables["lines"].flow_mw.tolist() == pytest.approx(flows, abs=1e-5)


@pytest.mark.parametrize("name", ["case9", "case24_ieee_rts"])
def test_pandapowers_own_cases_have_its_optimum(tmp_path, name):
    net = getattr(pandapower.networks, name)()
    cost = run_net(net, tmp_path).summary["system_cost"]
    pp.rundcopp(net)
    assert cost == pytest.approx(net.res_cost, rel=1e-6)


def test_a_net_whose_units_cannot_be_taken_is_refused(tmp_path):
    net = meshed()
    with pytest.raises(flexcosim.InputError, match="no poly_cost or pwl_cost"):
        run_net(net, tmp_path)
    pp.create_pwl_cost(net, 0, "gen", [[0, 40, 20], [50, 90, 30]])
    with pytest.raises(flexcosim.InputError, match="gen 0 at bus 1 needs points"):
        run_net(net, tmp_path)
    pp.create_load(net, 3, 5, controllable=True)
    with pytest.raises(flexcosim.InputError, match="load 2 is controllable"):
        run_net(net, tmp_path)


def test_what_is_assumed_of_ratings_and_scaling_is_noted(tmp_path):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110)
    pp.create_line_from_parameters(net, 0, 1, 1, 0, 0.4, 0, 1)
    pp.create_load(net, 1, 50)
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=99)
    pp.create_gen(net, 1, 8, scaling=0.5, controllable=False, min_p_mw=0, max_p_mw=8)
    pp.create_gen(net, 1, 8, scaling=0.5, controllable=True, min_p_mw=0, max_p_mw=20)
    pp.create_poly_cost(net, 0, "ext_grid", 40)

    def read():
        pp.to_json(net, str(tmp_path / "net.json"))
        loaded = load(one_hour(str(tmp_path / "net.json")), {})
        return [unit.max_mw for unit in loaded.scenario.tso.gencos], str(loaded.inputs[0]["notes"])

    highest, notes = read()
    assert highest == [99, 4, 20]
    assert "without max_loading_percent may carry 100% of their rating: 1." in notes
    assert "gen 0 is fixed at p_mw times scaling" in notes
    assert "scaling of gen 1 is not used" in notes
    pp.rundcopp(net)  # the notes say truly what pandapower does
    assert net.res_gen.p_mw.tolist() == pytest.approx([8, 20], abs=1e-3)
    net.line["max_loading_percent"], net.gen["scaling"] = 80.0, 1.0
    assert not any(word in read()[1] for word in ("max_loading_percent", "scaling"))
