"""Any choice of each row runs with any of the others, or stands in the table of refusals."""

import pytest

import flexcosim
from crossed_cases import choices, lane
from flexcosim.sims.building.refusals import REFUSED

WORLD = ("surprises", "outages")


def bound(seed):
    keys = {key: choices(seed)[key] for key in WORLD}
    return flexcosim.run(lane(seed), scheme="ideal", overrides=keys).summary["system_cost_bound"]


def check(seed):
    """Return "refused", "safe" or "ended"."""
    try:
        results = flexcosim.run(lane(seed), overrides=choices(seed))
    except flexcosim.InputError as error:
        if any(f"{a.name} cannot be combined with {b.name}" in str(error) for a, b, _ in REFUSED):
            return "refused"
        raise
    summary = results.summary
    assert summary["settlement_residual"] == pytest.approx(0, abs=1e-9)
    assert summary["settlement_error_mwh"] < 1e-7
    assert summary["balance_error_mw"] < 1e-5
    if summary["grid_violations"] or summary["device_violations"]:
        return "ended"
    assert summary["system_cost"] >= bound(seed) - 1e-3
    return "safe"


def test_each_case_ends_with_balanced_books_and_no_safe_one_beats_the_bound():
    outcomes = [check(seed) for seed in range(40)]
    assert min(map(outcomes.count, ("refused", "safe", "ended"))) >= 4
