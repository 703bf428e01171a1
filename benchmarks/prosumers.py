"""1,000 drawn households under one aggregator, rescheduled for a request from synthetic prices."""

from time import perf_counter

import flexcosim


def main() -> None:
    scenario = {
        "format": 1,
        "time": {"start": "2024-01-02"},
        "prices": {"energy": {"synthetic": "price"}},
        "aggregators": [{"name": "town", "homes": 1000}],
    }
    study = flexcosim.study  # loads the solvers
    start = perf_counter()
    summary = study("prosumers", scenario).summary
    print(
        f"1,000 households: {perf_counter() - start:.1f} s (target: under 60 s), "
        f"gap {summary['milp_gap']:.2%}, "
        f"{1 - summary['rest_mwh'] / summary['request_mwh']:.1%} of the request served"
    )


if __name__ == "__main__":
    main()
