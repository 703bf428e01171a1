import json

import pandas as pd
import pytest
from scipy import stats

import flexcosim
from support import one_aggregator

SMALLER = {
    "aggregation.samples": 6,
    "aggregation.split.power_mw": [1.0],
    "aggregation.split.capacity_mwh": [0.25, 1.0, 1.75],
}


@pytest.fixture(scope="module")
def paper():
    return flexcosim.study("aggregation", "offergeld", overrides=SMALLER)


def test_only_the_heterogeneous_case_has_an_error(paper):
    cases = paper.tables["cases"].set_index("case")
    assert cases.aggregation_error["heterogeneous"] > 1e-3
    assert cases.objective_gap["heterogeneous"] > 1e-3
    for case in ("homogeneous", "same_ratio"):
        assert cases.aggregation_error[case] < 1e-8
        assert cases.aggregation_efficiency[case] == pytest.approx(1, abs=1e-3)


def test_the_sweep_is_symmetric_at_equal_power_and_depends_on_the_demand(paper):
    errors = (
        paper.tables["split"].pivot(index="base_flow", columns="capacity_mwh").aggregation_error
    )
    assert errors[0.25].to_numpy() == pytest.approx(errors[1.75].to_numpy(), rel=1e-3)
    assert errors[1.0].max() < 1e-8
    assert errors[0.25].max() > 1.2 * errors[0.25].min()


def test_the_confidence_interval_is_students(paper):
    errors = paper.tables["samples"].aggregation_error
    assert errors.nunique() == 6
    interval = stats.ttest_1samp(errors, 0).confidence_interval(0.95)
    found = [paper.summary[f"aggregation_error_{end}"] for end in ("low", "high")]
    assert found == pytest.approx(list(interval))


def test_the_summary_follows_from_the_flows(paper):
    flow, summary = paper.tables["flow"], paper.summary
    planned, delivered, best = (
        flow[column] - flow.baseline_mw
        for column in ("planned_mw", "delivered_mw", "monolithic_mw")
    )
    assert summary["objective"] == pytest.approx((flow.delivered_mw**2).sum())
    error = ((planned - delivered) ** 2).sum() / (planned**2).sum()
    assert summary["aggregation_error"] == pytest.approx(error)
    assert summary["aggregation_efficiency"] == pytest.approx(
        delivered.abs().sum() / best.abs().sum()
    )


def test_the_study_is_stored_whole(paper, tmp_path):
    opened = flexcosim.load_results(paper.save(tmp_path / "out"))
    for name, table in paper.tables.items():
        pd.testing.assert_frame_equal(opened.tables[name], table, check_exact=True)


def test_a_ratio_without_a_denominator_is_null():
    scenario = one_aggregator(2, batteries=[{"power_mw": 1, "capacity_mwh": 1}])
    summary = flexcosim.study(
        "aggregation", scenario | {"aggregation": {"base_flow_mw": 0}}
    ).summary
    assert summary["aggregation_efficiency"] is summary["objective_gap"] is None
    assert "NaN" not in json.dumps(summary)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("aggregation.root", "rot", 'Did you mean "root"'),
        ("aggregation.noise_mw", 0, "needs noise_mw above 0"),
        ("aggregation.split.power_mw", [2.0], "leaves nothing for group1's second battery"),
        ("aggregation.split.aggregators", ["root"], "root must list exactly two batteries"),
        ("aggregation.cases.mine", {"group3": []}, 'cases.mine: "group3" is no aggregator'),
        ("aggregation", {}, "base_flow_mw is missing"),
    ],
)
def test_a_bad_study_is_refused(key, value, message):
    with pytest.raises(flexcosim.InputError, match=message):
        flexcosim.study("aggregation", "offergeld", overrides={key: value})


def test_a_score_that_a_sample_leaves_undefined_has_no_interval():
    scenario = one_aggregator(2, batteries=[{"power_mw": 1, "capacity_mwh": 9}])
    scenario["aggregation"] = {"base_flow_mw": 0, "noise_mw": 1, "samples": 8}
    results = flexcosim.study("aggregation", scenario)
    assert 1 < results.tables["samples"].objective_gap.isna().sum() < 7
    assert results.summary["objective_gap_mean"] is None
    assert results.summary["value_share_mean"] == pytest.approx(1)
