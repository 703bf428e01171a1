"""The FSP through the day, against its own plant and a DSO that buys at random."""

import numpy as np
import pytest

from flexcosim.protocols.currency import counting_in
from flexcosim.protocols.hierarchy.messages import PrognosisRequest
from flexcosim.protocols.local.fsp import PortfolioSetpoints
from flexcosim.protocols.local.messages import Gate, Stage
from flexcosim.protocols.market.messages import Activation, BidRequest
from flexcosim.protocols.market.steps import bid_value
from flexcosim.sims.building.draws import Draws
from flexcosim.sims.building.fsps.providers import make_providers
from flexcosim.sims.building.prices import find_price_unit
from flexcosim.sims.plant.fsp_site import FspSite
from flexcosim.sims.scenario.load import load
from fsp_cases import one_fsp, random_fsp, study, unserved, zone

DISPATCH = Gate(stage=Stage.DISPATCH)


class Bench:
    def __init__(self, scenario):
        loaded = load(scenario, {})
        draws = Draws(loaded.horizon, loaded.scenario.seed, 0.0)
        self.provider = make_providers(loaded.scenario, draws)["fsp"]
        self.site, self.agent = FspSite(self.provider), self.provider.recipe("dso").build()
        self.days = loaded.horizon.days()
        self.price_unit = find_price_unit(loaded.scenario, loaded.horizon)

    def tell(self, message):
        for sent in self.agent.handle(message, "anyone") or ():
            self.site.handle(sent["plant"])

    def open_day(self, day):
        self.tell(self.site.forecast(day))
        return self.agent.handle(PrognosisRequest(), "dso").power_mw

    def bid(self, slot):
        self.tell(self.site.observation(slot))
        return self.agent.handle(BidRequest(steps=4), "dso")

    def alone(self, day):
        """No word of the DSO reaches it."""
        self.open_day(day)
        for slot, ptu in enumerate(day):
            self.tell(self.site.observation(slot))
            self.tell(DISPATCH)
            yield self.site.deliver(ptu)


@pytest.mark.parametrize("seed", range(2))
def test_it_delivers_what_it_offers_and_keeps_every_balance(seed):
    choices = {
        "policies": [{"name": "wide", "widen_k": 1}],
        "purchases": [{"name": "cover", "risk": "averse", "option": seed % 2 == 0}],
    }
    bench = Bench(random_fsp(seed, periods=48, lossy=True, request_error_mw=0.2, **choices))
    rng, sold = np.random.default_rng(seed), 0.0
    for day in bench.days:
        position, readings = bench.open_day(day), []
        for slot, ptu in enumerate(day):
            curve = bench.bid(slot)
            assert (np.diff([*curve.down_price[::-1], *curve.up_price]) >= 0).all()
            order = rng.choice([curve.up_mw.sum(), -curve.down_mw.sum()]) * rng.choice([0, 0.3, 1])
            bench.tell(Activation(flexibility_mw=order))
            bench.tell(DISPATCH)
            readings.append(now := bench.site.deliver(ptu))
            assert now.power_mw.sum() == pytest.approx(curve.reference_mw - order, abs=1e-6)
            agreed = position[slot] + now.exercised_mw - order
            assert now.unserved_mw == pytest.approx(now.power_mw.sum() - agreed, abs=1e-6)
            assert abs(now.heat_mw.sum()) < 1e-6
            assert now.shortfall_mw.max() < 1e-6
            assert not now.need_unmet.any()
            sold += abs(order)
        power, heat = (np.array([getattr(r, f) for r in readings]) for f in ("power_mw", "heat_mw"))
        planned, kinds = bench.site.plan.power_mw.sum(axis=1), now.kinds[:-1]
        loads, gas = kinds == "shiftable_load", kinds == "gas_boiler"
        assert power.sum(axis=0)[:-1][loads] == pytest.approx(planned[loads])
        assert heat.sum(axis=0)[:-1][gas] == pytest.approx(0.95 * planned[gas])
    assert sold > 1


def test_without_any_order_it_serves_as_its_assessment_foretold():
    request = np.random.default_rng(0).normal(0, 0.4, 24).tolist()
    scenario = random_fsp(0, foresight=False, lossy=True, request_mw=request)
    bench = Bench(scenario)
    with counting_in(bench.price_unit):  # as the study does, so that ties fall alike
        metered = [reading.unserved_mw for reading in bench.alone(bench.days[0])]
    (foretold,) = unserved(study(scenario, **{"assessment.requests_mw": [request]}))
    assert metered == pytest.approx(foretold, abs=1e-6)
    assert np.abs(foretold).sum() > 1


def test_it_offers_what_is_left_at_what_it_costs():
    cells = [{"max_mw": 1, "fuel_price": 100}, {"max_mw": 0.6, "fuel_price": 150}]
    keys = {"fuel_cells": cells, "request_mw": 0.4, "bid_margin": 5}
    bench = Bench(one_fsp(2, prices={"energy": 60}, **keys))
    bench.open_day(bench.days[0])
    curve = bench.bid(0)
    assert curve.reference_mw == pytest.approx(0)
    assert [*curve.up_mw, *curve.up_price] == pytest.approx([0.6, 0.6, 105, 155])
    assert bid_value(curve, -0.4) == pytest.approx(-0.4 * 55, abs=0.01)
    bench.tell(Activation(flexibility_mw=5))  # more than it offered
    reading = bench.site.deliver(0)
    assert (reading.sold_mw, reading.fuel_cost) == pytest.approx((1.2, 190))


def test_it_sells_nothing_that_it_could_not_make_up_for():
    load = {"baseline_mw": 1, "max_mw": 2}
    bench = Bench(one_fsp(4, shiftable_loads=[load]))
    bench.open_day(bench.days[0])
    curve = bench.bid(0)
    assert curve.up_mw.size == curve.down_mw.size == 0


def test_a_day_can_start_from_plain_arrays():
    scenario = random_fsp(2, periods=30)
    first, second = Bench(scenario), Bench(scenario)
    list(first.alone(first.days[0]))
    second.site.take_over({key: values.tolist() for key, values in first.site.hand_over().items()})
    ours, theirs = ([list(r.power_mw) for r in b.alone(b.days[1])] for b in (first, second))
    assert ours == theirs


def test_a_need_that_midnight_left_out_of_reach_is_reported():
    bench = Bench(one_fsp(6, electric_boilers=[{"max_mw": 0.3}], buildings=[zone()]))
    bench.site.take_over({"state": [0, 17], "last_mw": [0, 0]})
    readings = list(bench.alone(bench.days[0]))
    assert [r.need_unmet.any() for r in readings] == [True, True, False, False, False, False]
    assert readings[0].power_mw[0] == pytest.approx(0.3)


def test_a_slow_heat_source_does_not_overheat_a_zone_after_midnight():
    """Surplus wind in the last hour tempts it to end at full power, with the zone at its limit."""
    boiler, request = {"max_mw": 1, "ramp_mw": 0.1}, [0] * 22 + [-0.1, -0.9] + [0] * 3
    keys = {"electric_boilers": [boiler], "buildings": [zone(capacitance_mwh_per_k=0.5)]}
    bench = Bench(one_fsp(27, request_mw=request, **keys))
    readings = [reading for day in bench.days for reading in bench.alone(day)]
    assert readings[23].power_mw[0] == pytest.approx(0.25)
    assert not any(reading.need_unmet.any() for reading in readings)


def test_the_plant_holds_ramps_and_notices_heat_that_was_never_made():
    boiler = {"max_mw": 0.5, "ramp_mw": 0.1}
    bench = Bench(one_fsp(2, electric_boilers=[boiler], buildings=[zone()]))
    bench.open_day(bench.days[0])
    for ptu, setpoints in enumerate([[0.2, 0.2], [0, 0.2]]):
        bench.site.handle(PortfolioSetpoints(power_mw=setpoints, exercised_mw=0, sold_mw=0))
        reading = bench.site.deliver(ptu)
    assert list(reading.shortfall_mw) == pytest.approx([0.1, 0, 0])
    assert list(reading.need_unmet) == [True, True, False]
