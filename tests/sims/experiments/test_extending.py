"""Each kind of plug-in, registered by a script or installed with a package."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import flexcosim
from day_cases import two_hours
from flexcosim.extend import BidCurve, Fleet, Inference, Method, Protection, Scheme, register
from support import blocks, random_market, random_tree, small_system


def test_the_manuals_pumps_keep_their_basins_and_follow_the_price():
    code = blocks("docs/extending.md", "python")[0]
    exec(code, found := {"__name__": "__main__"})
    results = found["results"]
    hours = results.scenario["time"]["ptu_minutes"] / 60
    assert results.summary["device_violations"] == 0
    assert results.summary["balance_error_mw"] < 1e-5
    for _, pump in results.tables["devices"].groupby("device"):
        assert np.diff(pump.state) == pytest.approx(hours * (pump.power_mw[1:] - 0.02), abs=1e-6)
        assert pump.power_mw.min() < 0.001 < 0.049 < pump.power_mw.max()


def test_a_device_type_that_cannot_be_built_is_refused_by_key():
    def run(kind):
        pumps = {"name": "agg", "parent": "dso", "bus": 2, "devices": [{"type": kind}]}
        flexcosim.run(small_system(aggregators=[pumps]))

    register("device", "pump", type("Bare", (Fleet,), {}))
    with pytest.raises(flexcosim.InputError, match=r'devices\[0\].type .* mean "pump"'):
        run("pumps")
    with pytest.raises(flexcosim.InputError, match=r"devices\[0\] cannot be built .* build"):
        run("pump")
    with pytest.raises(TypeError, match="subclass of Scheme"):
        register("scheme", "mine", Fleet)
    with pytest.raises(ValueError, match="built in"):
        register("scheme", "admm", Scheme)


def test_a_method_that_passes_every_device_on_loses_nothing():
    class Each(Method):
        def combine(self, members):
            return members

    register("method", "each", Each)
    scenario = random_tree(3, limits=False, kinds=["evs"])
    each, summed = (
        flexcosim.study("aggregation", scenario, method=m).summary for m in ("each", "summed")
    )
    assert each["aggregation_error"] < 1e-6 < summed["aggregation_error"]


def test_a_method_may_take_and_read_its_portfolio_by_that_name():
    seen = []

    class Named(Method):
        def __init__(self, portfolio, children, request):
            super().__init__(portfolio=portfolio, children=children, request=request)
            seen.append(self.portfolio.name)

    register("method", "named", Named)
    scenario = random_tree(3, limits=False, kinds=["evs"])
    flexcosim.study("aggregation", scenario, method="named")
    assert seen
    assert set(seen) <= {keys["name"] for keys in scenario["aggregators"]}


def test_an_inference_is_scored_beside_its_blind_guess():
    class Speaks(Inference):
        secret = "presence"

        def guess(self, view):
            return bool((view.messages.sender == view.subject).any())

        def score(self, guess, truth):
            return float(guess == (len(truth.devices) > 0))

    register("inference", "speaks", Speaks)
    assert flexcosim.audit(flexcosim.run(random_market(2))).summary["leakage_presence"] == 1


PACKAGE = """
from flexcosim.extend import Scheme

class Halfway(Scheme):
    def clear(self):
        taken = yield from self.accept((yield from self.curves(8)))
        return (yield from self.award((taken.up_mw - taken.down_mw) / 2, taken.price))
"""


@pytest.mark.slow
def test_an_installed_package_is_found_by_the_command(tmp_path):
    (tmp_path / "theirs.py").write_text(PACKAGE)
    (record := tmp_path / "theirs-1.dist-info").mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: theirs\nVersion: 1\n")
    (record / "entry_points.txt").write_text("[flexcosim.schemes]\nhalfway = theirs:Halfway\n")
    printed = subprocess.check_output(
        [sys.executable, "-m", "flexcosim", "run", "jiang", "--scheme", "halfway", "--json"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
    )
    whole = flexcosim.run("jiang", scheme="hierarchical", overrides={"market.curve_steps": 8})
    sold = json.loads(printed)["dso_flexibility_mwh"]
    assert sold == pytest.approx(whole.summary["dso_flexibility_mwh"] / 2, rel=1e-3)
    assert sold > 0


def test_a_protection_of_ones_own_changes_what_the_parent_hears():
    class Rounded(Protection):
        def __init__(self, step_mw=0.25):
            self.step_mw = step_mw

        def profile(self, power_mw):
            return self.step_mw * (power_mw / self.step_mw).round()

        def bids(self, curve):
            return BidCurve.without_steps(0.0)

    register("protection", "rounded", Rounded)
    scenario = two_hours(energy=[20, 80])
    own = [{"name": "rounded", "parameters": {"step_mw": 0.75}}]
    results = flexcosim.run(scenario | {"protections": {"own": own}})
    heard = results.tables["aggregators"]
    assert heard.scheduled_mw.tolist() == pytest.approx([0.75, -0.75])
    assert heard.power_mw.tolist() == pytest.approx([1, -1], abs=1e-5)
    assert not heard.offered_up_mw.any()
    assert results.summary["balance_error_mw"] < 1e-5
    found = flexcosim.compare(scenario, schemes=["admm"], protections=["rounded"], workers=1)
    assert found.tables["comparison"].protection.tolist() == ["none", "rounded"]
    with pytest.raises(flexcosim.InputError, match='cannot be built as "rounded"'):
        flexcosim.run(scenario | {"protections": {"own": [own[0] | {"parameters": {"x": 1}}]}})
