"""Masks hide the parts and keep the sum. Noise has the stated size, and its budget adds up."""

import json

import numpy as np
import pytest

import flexcosim
from flexcosim.protocols.hierarchy.messages import Prognosis, PrognosisRequest
from flexcosim.protocols.privacy.masks import Mask, unmasked_sum
from flexcosim.protocols.privacy.messages import GroupRequest
from flexcosim.protocols.privacy.noise import Noise, NoiseRules
from support import random_devices, random_market, small_system


def test_masks_cancel_in_the_sum_alone():
    keys, parts = [11, 22, 33], np.random.default_rng(0).normal(size=(3, 500))

    def hidden(turn):
        told = GroupRequest(request=PrognosisRequest(), turn=turn)
        masks = (Mask((keys[i], keys[i - 1])) for i in range(3))
        return [
            m.hide(told, Prognosis(power_mw=p)).fields for m, p in zip(masks, parts, strict=True)
        ]

    assert unmasked_sum(hidden(1))["power_mw"] == pytest.approx(parts.sum(axis=0), abs=1e-10)
    for some, true in ((hidden(1)[:1], parts[0]), (hidden(1)[:2], parts[0] + parts[1])):
        assert abs(np.corrcoef(unmasked_sum(some)["power_mw"], true)[0, 1]) < 0.15
    assert (hidden(1)[0]["power_mw"] != hidden(2)[0]["power_mw"]).all()


def block(days=1, **protections):
    rng = np.random.default_rng(3)
    scenario = small_system(weather={"outdoor_c": 5}, protections=protections)
    scenario["time"] = {"start": "2024-01-02T12:00:00", "periods": 12 * days, "ptu_minutes": 60}
    scenario["prices"] = {"energy": {"synthetic": "price"}, "reserve_up": 8, "reserve_down": 8}
    scenario["tso"] |= {"load_error": 0.01}
    scenario["dsos"][0] |= {"load_profile": 0.3}
    scenario["aggregators"] = [
        {"name": "block", "parent": "dso", "bus": 5, "max_import_mw": 0.07},
        *({"name": f"flat{n}", "parent": "block", **random_devices(rng)} for n in range(3)),
    ]
    return scenario


@pytest.mark.parametrize("method", ["inner", "exact"])
def test_a_masked_tree_plans_about_as_well_and_delivers(method):
    # A need beyond the Genco's ramp calls all bids. Else they tie with it, and bands decide.
    scarce = {"tso.gencos.big.ramp_mw": 1, "market.need_mw": {"3": [5, 0, -5] * 4}}
    plain, masked = (
        flexcosim.run(block(masked_sums=m), method=method, overrides=scarce) for m in (False, True)
    )
    gain = [r.tables["payments"].payment.sum() for r in (plain, masked)]
    assert gain[1] == pytest.approx(gain[0], rel=0.02 if method == "exact" else 0.2)
    assert masked.summary["aggregation_error"] < 1e-8
    assert masked.summary["device_violations"] + masked.summary["grid_violations"] == 0
    assert masked.summary["balance_error_mw"] < 1e-5
    table = masked.tables["aggregators"]
    assert table.delivered_mw.tolist() == pytest.approx(table.activated_mw.tolist(), abs=1e-6)
    assert table.query("aggregator == 'flat0'").activated_mw.abs().max() > 1e-3
    heard = masked.tables["messages"].query(
        "recipient == 'block' and sender != 'dso' and not local"
    )
    assert set(heard.type) == {"MaskedReply"}


def test_noise_is_laplace_with_the_sensitivity_over_epsilon():
    noise = Noise(NoiseRules(epsilon=2.0, sensitivity_mwh=0.02, hours=0.25, periods=20_000, seed=1))
    reply, spent = noise.release(PrognosisRequest(), Prognosis(power_mw=np.ones(20_000)))
    scale = 0.02 / 0.25 / 2
    assert spent == 2
    assert np.abs(reply.power_mw - 1).mean() == pytest.approx(scale, rel=0.03)
    assert reply.power_mw.std() == pytest.approx(2**0.5 * scale, rel=0.03)


def test_the_budget_is_epsilon_for_each_release_over_all_days():
    results = flexcosim.run(block(days=2, epsilon=40.0), method="summed")
    offers = results.tables["messages"].query("sender == 'flat0' and type == 'FlexOffer'")
    assert [len(json.loads(body)["offers"]) for body in offers.body] == [1, 1]
    # Each day a baseline, and an offer's baseline and four bounds.
    assert results.summary["privacy_budget"] == 2 * 6 * 40
    assert results.summary["device_violations"] == 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"method": "summed"}, 'masked_sums needs the method "inner" or "exact"'),
        ({"scheme": "monolithic"}, "under the monolithic scheme all is disclosed"),
    ],
)
def test_a_protection_that_cannot_work_is_refused(keys, message):
    with pytest.raises(flexcosim.InputError, match=message):
        flexcosim.run(block(masked_sums=True), **keys)


@pytest.mark.parametrize("scheme", ["hierarchical", "tso-direct", "local-first"])
def test_no_curve_has_more_steps_than_allowed(scheme):
    keys = {"protections.curve_steps": 2}
    results = flexcosim.run(random_market(3), scheme=scheme, overrides=keys)
    curves = results.tables["messages"].query("type == 'BidCurve'").body.map(json.loads)
    assert max(len(curve[side]) for curve in curves for side in ("up_mw", "down_mw")) <= 2
    assert results.summary["dso_flexibility_mwh"] > 0
