"""Outages that reach prosumers and FSPs, and users' own devices that miss energy."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import flexcosim
from flexcosim.extend import Fleet, Step, make_envelope, register
from fsp_cases import zone
from street_cases import near, run, street


def cut_off(scenario, start=2, ptus=2):
    outage = {"operator": "dso", "line": [1, 2], "start": start, "ptus": ptus}
    return scenario | {"outages": [outage], "surprises": {"missed_price": 1000}}


def metered(results, name):
    return results.tables["aggregators"].query("aggregator == @name").power_mw.to_numpy()


@pytest.mark.parametrize("scheme", ["admm", "uncoordinated", "ideal"])
def test_prosumers_lose_what_they_would_have_drawn(scheme):
    cycle = {"profile_kw": [2, 3, 4, 5], "start": 19, "earliest": 19, "latest": 19}
    found = run(cut_off(street([{"name": "village", "appliances": [cycle]}])), scheme)
    assert 1000 * metered(found, "village") == near([2, 0, 0, 5])
    assert found.summary["cost_missed"] == near(3 + 4)
    assert found.summary["aggregator_flexibility_mwh"] == near(0)
    assert found.summary["system_cost"] >= found.summary.get("system_cost_bound", 0) - 1e-3


def test_an_fsp_draws_nothing_and_its_heat_is_missed():
    fsp = {"name": "fsp", "parent": "dso", "bus": 2, "greenhouses": [zone()]}
    fsp["electric_boilers"] = [{"max_mw": 0.25, "ramp_mw": 0.1}]
    price = [60, 50, 50, 60, 60, 60, 60, 60]
    scenario = street([], price, fsps=[fsp], weather={"outdoor_c": 6}, assessment={"scenarios": 2})
    sound, found, ideal = (
        run(s, n)
        for s, n in ((scenario, "admm"), *((cut_off(scenario), n) for n in ("admm", "ideal")))
    )
    lost = metered(sound, "fsp")[1:3].sum()
    assert lost > 0.05
    assert list(metered(found, "fsp")[1:3]) == list(metered(ideal, "fsp")[1:3]) == [0, 0]
    assert found.summary["cost_missed"] == pytest.approx(1000 * lost, rel=0.02)
    indoor = [
        r.tables["devices"].query("kind == 'greenhouse' and ptu == 3").state for r in (found, sound)
    ]
    assert indoor[0].item() < indoor[1].item() - 0.5
    assert ideal.summary["system_cost_bound"] < found.summary["system_cost"]


def test_an_outage_of_their_control_is_refused():
    village = street([{"name": "village", "homes": 2}])
    with pytest.raises(flexcosim.InputError, match=r"aggregators\[0\]: prosumers or an FSP cannot"):
        flexcosim.run(village | {"outages": [{"aggregator": "village", "start": 1}]})


@dataclass(frozen=True)
class Vats(Fleet):
    """A vat must have taken `due_mwh` when the third PTU ends. The order may grow in the second."""

    kind, looks_ahead = "vat", True
    due_mwh: float
    more_mwh: float = 0.0

    @classmethod
    def build(cls, setting, **keys):
        return cls(setting.hours, setting.names, np.zeros(1), **keys)

    def envelope(self, ptus, state):
        due, at = self.due_mwh + self.more_mwh, np.array(ptus)
        baseline = np.diff(np.clip(0.01 * (at + 1), state[0], due), prepend=state[0]) * (at < 3)
        bounds = {"max_mw": 0.01 * (at < 3), "min_mwh": due * (at >= 2), "max_mwh": due}
        return make_envelope(
            1, at.size, initial_mwh=state[:, None], baseline_mw=baseline, min_mw=0.0, **bounds
        )

    def step(self, ptu, state, setpoint_mw):
        power = np.clip(setpoint_mw, 0, 0.01 * (ptu < 3))
        return Step(
            power, state + power, (ptu == 2) & (state + power < self.due_mwh + self.more_mwh - 1e-6)
        )

    def energy_mwh(self, state):
        return state

    def worth_mwh(self, ptu, state):
        return 0 * state


class GrowingVats(Vats):
    def as_known(self, ptu):
        return self if ptu >= 1 else replace(self, more_mwh=0.0)


def vat(kind, **keys):
    register("device", "vat", kind)
    return street([{"name": "dairy", "devices": [{"type": "vat", "parameters": keys}]}])


@pytest.mark.parametrize("scheme", ["admm", "ideal"])
def test_a_users_device_counts_what_it_lacks_once(scheme):
    scenario = cut_off(vat(Vats, due_mwh=0.025))
    scenario["outages"][0]["announced"] = True
    summary = run(scenario, scheme).summary
    assert summary["household_missed_mwh"] == pytest.approx(0.015, abs=1e-6)
    assert summary["cost_missed"] == near(15)


def test_a_users_device_counts_what_an_envelope_has_cost_it():
    scenario = vat(Vats, due_mwh=0.025)
    scenario["dsos"][0]["line_limits"][0]["mva"] = 0.006
    assert run(scenario, "envelopes").summary["household_missed_mwh"] == pytest.approx(
        0.007, abs=1e-5
    )


def test_a_users_device_can_bring_its_own_surprise():
    """Had it known of the larger order, it would have started in the dear first hour."""
    scenario = vat(GrowingVats, due_mwh=0.01, more_mwh=0.015)
    found, ideal = run(scenario, "admm"), run(scenario, "ideal")
    assert 1000 * metered(found, "dairy") == near([0, 10, 10, 0])
    assert 1000 * metered(ideal, "dairy") == near([5, 10, 10, 0])
    assert (found.summary["cost_missed"], ideal.summary["cost_missed"]) == near((15, 0))
