"""Envelopes against the plant's AC flow and a linear programme, and dimming by hand."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog

from flexcosim.agents.dso.instruments.dimming import device_limits
from flexcosim.agents.dso.instruments.envelopes import fill, share_out
from flexcosim.agents.dso.instruments.limits import OUTWARD, Limits, OtherLoad
from flexcosim.agents.grids.power_flow import PowerFlow, Takers
from flexcosim.sims.building.system import make_feeders
from flexcosim.sims.scenario.load import load
from support import small_system


def feeder_of(lines, **keys):
    """`lines` holds from, to, resistance, reactance and rating."""
    names = ("from", "to", "resistance_pu", "reactance_pu", "rating_mva")
    grid = {
        "buses": [{"bus": bus} for bus in range(len(lines) + 1)],
        "substations": [{"bus": 0}],
        "lines": [
            {k: v for k, v in zip(names, line, strict=True) if v is not None} for line in lines
        ],
    }
    loaded = load(small_system(dsos=[{"name": "dso", "grid": grid, **keys}]), {})
    return make_feeders(loaded.scenario, loaded.horizon).dsos["dso"].feeder


def flows(feeder, at, tan, mw, mvar, power_mw):
    by_bus = feeder.grid.by_bus
    loads = mw + by_bus(at, power_mw), mvar + by_bus(at, power_mw * tan)
    return PowerFlow(feeder.grid, "dso").flow(*loads)


def corners(low, high):
    return np.array(list(product(*zip(low, high, strict=True))))


@pytest.mark.parametrize("seed", range(25))
def test_whatever_each_does_within_its_envelope_keeps_every_limit(seed):
    rng = np.random.default_rng(seed)
    lines = [
        (int(rng.integers(bus)), bus, *rng.uniform(0.005, [0.15, 0.4]).tolist(), rating)
        for bus, rating in enumerate(rng.choice([None, 0.08, 0.15, 0.4], 8), 1)
    ]
    exchange = {"max_import_mw": 0.3, "max_export_mw": 0.1} if seed % 3 == 0 else {}
    feeder = feeder_of(lines, min_voltage_pu=0.93, max_voltage_pu=1.04, **exchange)
    at, tan = rng.integers(1, 9, 6), rng.choice([0, 0.3, 0.75], 6)
    usual = rng.uniform([[-0.004], [-0.002]], [[0.008], [0.003]], (2, 9))
    other = OtherLoad(*(x + OUTWARD * 0.3 * np.abs(x) for x in usual))
    most = rng.uniform(0, 0.3, (2, 1, 6)) * (rng.random((2, 1, 6)) < 0.85)
    given = share_out(Limits(feeder, Takers(at, tan)), other, 0 * most, most, rng.integers(1, 4, 6))
    low, high = (OUTWARD * given)[:, 0]
    power = np.tile(np.vstack([corners(low, high), rng.uniform(low, high, (20, 6))]), (4, 1))
    # The other load at both of its ends, and twice at corners of its own.
    ends = np.vstack([np.zeros((84, 9)), np.ones((84, 9)), rng.random((168, 9)) < 0.5]) > 0
    flow = flows(feeder, at, tan, *(np.where(ends, x[1], x[0]) for x in other), power)
    assert feeder.excess(flow) < 1e-9
    # They are not safe by being small: 10% more breaks a limit.
    assert (given < most).any()
    wider = flows(feeder, at, tan, *(np.where(ends, x[1], x[0]) for x in other), 1.1 * power)
    assert feeder.excess(wider) > 0


def test_the_lowest_voltage_can_come_when_one_imports_and_another_exports():
    """Feed-in through a transformer's reactance draws vars, which lowers the voltage."""
    feeder = feeder_of(
        [(0, 1, 0.002, 0.3, None), (1, 2, 0.002, 0.01, None), (1, 3, 0.5, 0.01, None)]
    )
    at, tan, idle = np.array([2, 3]), np.zeros(2), np.zeros(4)
    most = np.array([[[0.8, 0]], [[0, 1.0]]])
    given = share_out(
        Limits(feeder, Takers(at, tan)), OtherLoad.known(idle, idle), 0 * most, most, np.ones(2)
    )
    (export, _), (_, allowed) = given[:, 0]

    def lowest(*power_mw):
        return flows(feeder, at, tan, idle, idle, np.array(power_mw)).voltage_pu.min()

    assert export == pytest.approx(0.8)
    assert 0.9 <= lowest(-export, allowed) < lowest(0, allowed) - 0.01
    # An import limit from the corner in which all import would be unsafe.
    assert lowest(-export, 0.17) < 0.9 < lowest(0, 0.17)


def test_for_known_loads_the_bounds_are_the_ac_flow():
    feeder = feeder_of([(0, 1, 0.1, 0.3, 0.2), (1, 2, 0.2, 0.1, 0.1), (1, 3, 0.3, -0.05, 0.1)])
    at, tan, power = np.array([2, 3]), np.array([0.4, 0]), np.array([[0.15, -0.08]])
    mw, mvar = np.array([[0.01, 0.02, 0, 0.01], [0, 0.01, 0.01, -0.01]])
    excess = Limits(feeder, Takers(at, tan)).excess_at(OtherLoad.known(mw, mvar), power)[:, 0]
    flow = flows(feeder, at, tan, mw, mvar, power[0])
    assert excess[:, :3].max(axis=0) == pytest.approx(flow.line_mva - [0.2, 0.1, 0.1], abs=1e-8)
    assert excess[1, 3:6] == pytest.approx(0.81 - flow.voltage_pu[1:] ** 2, abs=1e-8)


@pytest.mark.parametrize("seed", range(10))
def test_nobody_can_get_more_but_from_one_that_has_no_more_for_its_weight(seed):
    rng = np.random.default_rng(seed)
    effect = rng.uniform(0.5, 2, (4, 6)) * (rng.random((4, 6)) < 0.5)
    capacity, room, weight = rng.uniform(1, 5, 4), rng.uniform(0.2, 3, 6), rng.uniform(1, 3, 6)
    given = fill(effect, capacity, room, weight)
    assert (effect @ given <= capacity + 1e-9).all()
    for member, level in enumerate(given / weight):
        kept = np.where(given / weight <= level + 1e-9, given - 1e-10, 0)
        most = linprog(-np.eye(6)[member], effect, capacity, bounds=np.transpose([kept, room]))
        assert -most.fun == pytest.approx(given[member], abs=1e-6)


def test_a_limit_that_other_load_breaks_stops_only_those_who_would_add_to_it():
    feeder = feeder_of([(0, 1, 1e-6, 1e-6, 0.1), (0, 2, 1e-6, 1e-6, 0.1)])
    other = OtherLoad.known(np.array([0, 0.12, 0.02]), np.zeros(3))
    most, firm = np.ones((2, 1, 2)), np.array([[[0, 0]], [[0.01, 0.01]]])
    given = share_out(
        Limits(feeder, Takers(np.array([1, 2]), np.zeros(2))), other, firm, most, np.ones(2)
    )
    assert given[:, 0] == pytest.approx(np.array([[0.22, 0.12], [0.01, 0.08]]), rel=1e-3)


@pytest.mark.parametrize(
    ("rating_kw", "drawn_kw", "in_force_kw", "limit_kw"),
    [
        (30.01, 44, np.inf, 7.5),  # four cars share the line
        (10, 44, np.inf, 4.2),  # the floor stands, although the line stays overloaded
        (30.01, 16.8, 4.2, 7.5),  # all four were held back
        (30.01, 8.4, 4.2, np.inf),  # two have finished, and 22 kW fit
    ],
)
def test_chargers_are_dimmed_as_far_as_needed_and_only_behind_the_overload(
    rating_kw, drawn_kw, in_force_kw, limit_kw
):
    feeder = feeder_of([(0, 1, 1e-6, 1e-6, rating_kw / 1000), (0, 2, 1e-6, 1e-6, 1)])
    limits, idle = Limits(feeder, Takers(np.array([1, 2]), np.zeros(2))), np.zeros(3)
    drawn, in_force = np.array([[drawn_kw, 44], [in_force_kw, np.inf]]) / 1000
    ratings = [np.full(4, 0.011)] * 2
    found = device_limits(
        limits, OtherLoad.known(idle, idle), drawn, drawn, ratings, in_force, 0.0042
    )
    assert 1000 * found == pytest.approx([limit_kw, np.inf])
