"""Masks hide the parts and keep the sum, also when children fall silent."""

import json

import numpy as np
import pytest

import flexcosim
from flexcosim.protocols.hierarchy.messages import Prognosis, PrognosisRequest
from flexcosim.protocols.privacy.masks import Mask, MaskKeys, public_key, unmasked_sum
from flexcosim.protocols.privacy.messages import GroupRequest
from flexcosim.sims.report.cautions import cautions
from support import BRIEF, random_devices, random_market, small_system


def test_masks_cancel_in_the_sum_alone():
    secrets, parts = {"a": 11, "b": 22, "c": 33}, np.random.default_rng(0).normal(size=(3, 500))
    public = {name: public_key(secret) for name, secret in secrets.items()}

    def hidden(turn):
        told = GroupRequest(request=PrognosisRequest(), turn=turn, members=tuple(secrets))
        masks = (Mask(name, MaskKeys(secret, public)) for name, secret in secrets.items())
        return [
            m.hide(told, Prognosis(power_mw=p)).fields for m, p in zip(masks, parts, strict=True)
        ]

    assert unmasked_sum(hidden(1))["power_mw"] == pytest.approx(parts.sum(axis=0), abs=1e-10)
    for some, true in ((hidden(1)[:1], parts[0]), (hidden(1)[:2], parts[0] + parts[1])):
        assert abs(np.corrcoef(unmasked_sum(some)["power_mw"], true)[0, 1]) < 0.15
    assert (hidden(1)[0]["power_mw"] != hidden(2)[0]["power_mw"]).all()


def block(flats=3, **protections):
    rng = np.random.default_rng(3)
    scenario = small_system(weather={"outdoor_c": 5}, protections=protections)
    scenario["time"] = {"start": "2024-01-02T12:00:00", "periods": 12, "ptu_minutes": 60}
    scenario["prices"] = {"energy": {"synthetic": "price"}, "reserve_up": 8, "reserve_down": 8}
    scenario["tso"] |= {"load_error": 0.01}
    scenario["forecasts"] = {"lookahead_hours": 2}
    scenario["dsos"][0] |= {"load_profile": 0.3}
    scenario["aggregators"] = [
        {"name": "block", "parent": "dso", "bus": 5, "max_import_mw": 0.07},
        *({"name": f"flat{n}", "parent": "block", **random_devices(rng)} for n in range(flats)),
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


def test_no_child_is_told_a_total():
    mail = (
        flexcosim.run(block(2, masked_sums=True)).tables["messages"].query("recipient == 'flat0'")
    )
    told = [json.loads(body)["request"] for body in mail.query("type == 'GroupRequest'").body]
    for field in ("target_mw", "power_mw", "flexibility_mw"):
        values = [request[field] for request in told if field in request]
        assert values
        assert not np.any(values)
    (terms,) = map(json.loads, mail.query("type == 'RecoveryTerms'").body)
    assert set(map(float, terms["below_mw"] + terms["above_mw"])) <= {0, np.inf}


@pytest.mark.parametrize(("silent", "goes_on"), [(3, True), (4, False)])
def test_a_masked_sum_survives_three_silent_children_of_ten(silent, goes_on):
    scenario = block(10, masked_sums=True)
    del scenario["aggregators"][0]["max_import_mw"]
    scenario["time"]["periods"], scenario["prices"] = 3, {"energy": [10, 50, 90]}
    silences = [{"party": f"flat{n}", "start": 1, "ptus": 3} for n in range(silent)]
    results = flexcosim.run(scenario | {"faults": {"silences": silences, "measure_cost": False}})
    rows = results.tables["aggregators"].set_index(["aggregator", "ptu"])
    heard = rows.loc[[f"flat{n}" for n in range(silent, 10)]].groupby("ptu").sum(numeric_only=True)
    assert (rows.loc["block"].offered_up_mw.sum() > 0) == goes_on
    if goes_on:
        for column in ("scheduled_mw", "reference_mw", "offered_up_mw"):
            assert rows.loc["block"][column].tolist() == pytest.approx(
                heard[column].tolist(), abs=1e-7
            )
        assert heard.scheduled_mw[1] > heard.scheduled_mw[3] + 0.01  # they follow the price
    assert results.summary["device_violations"] == 0
    assert results.summary["balance_error_mw"] < 1e-5


def test_a_protection_that_guards_nobody_gets_a_warning():
    scenario = block(1, masked_sums=True)
    scenario["time"]["periods"] = 1
    assert "the protection masked_sums guards nobody in this scenario" in cautions(
        flexcosim.run(scenario)
    )


@pytest.mark.parametrize(("homes", "speaks"), [(2, False), (5, True)])
def test_the_least_group_counts_owners_and_not_their_devices(homes, speaks):
    scenario = small_system(protections={"least_group": 5})
    scenario["aggregators"] = [{"name": "flats", "parent": "dso", "bus": 5, "homes": homes}]
    mail = flexcosim.study("market", scenario).tables["messages"].query("not local")
    assert ("flats" in set(mail.sender)) == speaks


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"method": "summed"}, "masked_sums cannot be combined with a method other than"),
        ({"scheme": "monolithic"}, "cannot be combined with protections"),
    ],
)
def test_a_protection_that_cannot_work_is_refused(keys, message):
    with pytest.raises(flexcosim.InputError, match=message):
        flexcosim.run(block(masked_sums=True), **keys)


@pytest.mark.parametrize("scheme", ["hierarchical", "tso-direct", "local-first"])
def test_no_curve_has_more_steps_than_allowed(scheme):
    keys = {"protections.curve_steps": 2, **BRIEF}
    results = flexcosim.run(random_market(3), scheme=scheme, overrides=keys)
    curves = results.tables["messages"].query("type == 'BidCurve'").body.map(json.loads)
    assert max(len(curve[side]) for curve in curves for side in ("up_mw", "down_mw")) <= 2
    assert results.summary["dso_flexibility_mwh"] > 0
