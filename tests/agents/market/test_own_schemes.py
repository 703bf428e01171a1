"""Schemes that exchange prices, written on public names alone."""

import numpy as np
import pytest

import flexcosim
from day_cases import hourly, lossless_feeder, two_hours
from flexcosim.extend import Scheme, register
from support import blocks


@pytest.fixture(scope="module")
def manual():
    """Each example's names, after it has run."""
    found = [{"print": lambda *said: printed.append(said)} for _ in range(2)]
    printed = []
    for code, names in zip(blocks("docs/extending.md", "python")[1:3], found, strict=True):
        assert len(code.splitlines()) < 40
        exec(code, names)
    return found[0]["Cascading"], found[1]["Dual"], {name: rest for name, *rest in printed}


def test_the_manuals_schemes_reach_the_monolithic_cost_and_count_their_rounds(manual):
    printed = manual[2]
    optimum = printed["monolithic"][0]
    assert optimum < 0.95 * flexcosim.study("market", "jiang", scheme="tso-only").summary["cost"]
    assert printed["cascading"][0] == pytest.approx(optimum, rel=1e-4)
    assert printed["dual"][0] == pytest.approx(optimum, rel=0.01)
    assert 1 < printed["cascading"][1] < 200
    assert printed["dual"][1] == 120


def test_prices_leakage_and_the_report_are_those_of_our_own_rounds(manual, tmp_path):
    register("scheme", "mine", manual[0])
    mine, ours = (flexcosim.run("jiang", scheme=scheme) for scheme in ("mine", "monolithic"))
    prices = [results.tables["dsos"].clearing_price.tolist() for results in (mine, ours)]
    assert prices[0] == pytest.approx(prices[1], abs=0.02)
    assert mine.summary["unconverged_ptus"] == 0
    heard, usual = (
        flexcosim.audit(results).tables["inferences"].query("inference == 'marginal_costs'")
        for results in (mine, flexcosim.run("jiang"))
    )
    assert heard.score.min() > 0
    assert heard.score.tolist() == pytest.approx(usual.score.tolist(), abs=0.25)
    assert mine.figure("convergence").data


def test_a_scheme_that_stops_early_is_flagged_whether_or_not_it_says_so(manual):
    class Silent(Scheme):
        def clear(self):
            yield from self.ask_tso(20, rho=1)
            return (yield from self.award((yield from self.ask_dsos(20)), 20))

    register("scheme", "silent", Silent)
    register("scheme", "mine", manual[0])
    keys = {"market.parameters.mine.most_rounds": 2}
    for scheme, rounds in (("silent", 1), ("mine", 2)):
        summary = flexcosim.run("jiang", scheme=scheme, overrides=keys).summary
        assert (summary["unconverged_ptus"], summary["rounds_max"]) == (1, rounds)
        assert summary["grid_violations"] == 0


@pytest.mark.parametrize(("weight", "stalled"), [(5, 0), (5000, 1)])
def test_quantities_that_agree_at_the_wrong_price_are_no_convergence(manual, weight, stalled):
    class Trusting(manual[0]):
        def award(self, flexibility_mw, price, converged):
            return super().award(flexibility_mw, price)

    register("scheme", "dimming", Trusting)  # a user's own keeps a name that we took later
    gencos = [{"bus": 1, "max_mw": 10, "bid": 20}, {"bus": 1, "max_mw": 50, "bid": 80}]
    unit = {"bus": 2, "max_mw": 2, "output_mw": 0, "bid": 50}
    scenario = hourly(1, gencos, load_mw=9, dsos=[lossless_feeder(generators=[unit])])
    parameters = {"dimming": {"weight": weight, "most_rounds": 5 if stalled else 200}}
    scenario["market"] = {"need_mw": {"2": 4}, "parameters": parameters, "tolerance": 1e-3}
    results = flexcosim.run(scenario, scheme="dimming")
    assert results.summary["unconverged_ptus"] == stalled
    assert results.tables["dsos"].sold_mw[0] == pytest.approx(0 if stalled else 2, abs=0.05)
    assert results.tables["market"].price[0] == pytest.approx(80, abs=0.05)


def test_a_day_that_has_not_converged_is_paid_at_marginal_cost(manual):
    class Hasty(manual[0]):
        def clear_day(self, price):
            return (yield from self.award(0, 45, converged=False))

    register("scheme", "mine", Hasty)
    results = flexcosim.run(two_hours(day_ahead="cleared"), scheme="mine")
    assert results.summary["unconverged_days"] == 1
    assert results.tables["dsos"].day_ahead_price.tolist() == pytest.approx([20, 80])


@pytest.mark.parametrize("by_price_alone", [False, True])
def test_a_day_clears_as_the_hand_calculation_says(manual, by_price_alone):
    """The battery moves 1 MWh from the hour at 20 to that at 80, and saves 56."""

    class Posted(manual[0]):
        def clear_day(self, price):
            for _ in range(4):
                sold = yield from self.ask_dsos(price)
            bought = yield from self.ask_tso(price - 1, limit_mw=0.25)
            assert bought[0] == pytest.approx(0.25)
            return (yield from self.award(sold, price, converged=True))

    register("scheme", "mine", Posted if by_price_alone else manual[0])
    scenario = two_hours(day_ahead="cleared") | {"forecasts": {"lookahead_hours": 0}}
    mine, idle = (flexcosim.run(scenario, scheme=s) for s in ("mine", "uncoordinated"))
    assert mine.tables["dsos"].scheduled_mw.tolist() == pytest.approx([1, -1], abs=2e-3)
    assert mine.tables["dsos"].day_ahead_price.tolist() == pytest.approx([20, 80], abs=0.1)
    assert idle.summary["system_cost"] - mine.summary["system_cost"] == pytest.approx(56, abs=0.2)
    assert mine.summary["day_ahead_rounds"] > 1
    assert mine.summary["unconverged_days"] == 0


def test_a_silent_dso_trades_nothing_and_a_lost_answer_voids_the_clearing(manual):
    register("scheme", "dual", manual[1])
    keys = {"market.parameters.dual.rounds": 10, "faults.measure_cost": False}
    silence = {"faults.silences": [{"party": "adn1", "start": 1, "ptus": 1}]}
    sold = flexcosim.run("jiang", scheme="dual", overrides=keys | silence).tables["dsos"].sold_mw
    assert sold[0] == 0 != sold[1]
    late = {"faults.delay_s": 1, "faults.market_deadline_s": 20}  # for its 40 messages in a row
    lossy = flexcosim.run("jiang", scheme="dual", overrides=keys | late)
    assert "market" in set(lossy.tables["fallbacks"].party)
    assert lossy.summary["unconverged_ptus"] == 1
    assert not lossy.tables["dsos"].sold_mw.any()


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda self: self.ask_tso(30), "either a rho above 0 or a limit_mw"),
        (lambda self: self.ask_dsos([1, 2, 3]), r"price that is neither .* shape \(1,\)"),
        (lambda self: self.ask_dsos(np.nan), "gave a price of nan"),
        (lambda self: self.ask_dsos(30, rho=-1), "gave a rho of -1"),
        (lambda self: self.ask_dsos(30), "must return what `award` gives"),
        (lambda self: None, "with `yield from`"),
    ],
)
def test_a_wrong_step_is_named(step, message):
    register("scheme", "mine", type("Mine", (Scheme,), {"clear": step}))
    with pytest.raises(flexcosim.RunError, match=f"Mine.*{message}"):
        flexcosim.study("market", two_hours(), scheme="mine")


def test_parameters_that_fit_no_scheme_are_refused(manual):
    register("scheme", "mine", manual[0])
    for key, message in (("mine.wieght", "do not fit"), ("mien.weight", 'mean "mine"')):
        with pytest.raises(flexcosim.InputError, match=message):
            flexcosim.run(two_hours(), scheme="mine", overrides={f"market.parameters.{key}": 1})
