"""Each inference: a guess from a `View`, and its score against the `Truth`."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from flexcosim.agents.plugins import Registry
from flexcosim.protocols.wire import Floats, Ints
from flexcosim.sims.experiments.audit import costs, devices
from flexcosim.sims.experiments.audit.truth import Truth
from flexcosim.sims.experiments.audit.view import View

_PRICE_TOLERANCE, _PRICE_SHARE = 5.0, 0.1  # a guess is right within the larger of the two
_SAMPLES = 50  # of a merit order


class Inference(ABC):
    """The market operator observes each DSO, and a parent each of its aggregators."""

    secret: ClassVar[str]  # inferences of one secret compete: the best sets its leakage
    subject: ClassVar[Literal["dso", "aggregator"]] = "aggregator"

    @abstractmethod
    def guess(self, view: View) -> Any:
        """It must also work on a view without messages, which gives the blind guess."""

    @abstractmethod
    def score(self, guess: Any, truth: Truth) -> float | None:
        """From 0 to 1, or None if the subject has no such secret."""


class MarginalCosts(Inference):
    """Scores the share of the merit order, in MW, on which the guessed price is right."""

    secret, subject = "costs", "dso"

    def guess(self, view: View) -> dict[int, Floats]:
        return costs.marginal_costs(view)

    def score(self, guess: dict[int, Floats], truth: Truth) -> float | None:
        table = side_by_side(guess, truth)
        allowed = np.maximum(_PRICE_TOLERANCE, _PRICE_SHARE * table["true_price"].abs())
        right = (table["guessed_price"] - table["true_price"]).abs() <= allowed
        return float(right.mean()) if len(table) else None


def side_by_side(guess: dict[int, Floats], truth: Truth) -> pd.DataFrame:
    """The true and the guessed marginal cost, at evenly spaced points of each PTU's merit order."""
    merit, parts = truth.tables["merit_order"], [np.empty((4, 0))]
    for ptu, steps in merit[merit["dso"] == truth.subject].groupby("ptu"):
        ends = steps["to_mw"].to_numpy()
        at = np.linspace(steps["from_mw"].iloc[0], ends[-1], 2 * _SAMPLES + 1)[1::2]
        true = steps["price"].to_numpy()[np.searchsorted(ends, at)]
        parts.append(np.array([np.full(at.size, ptu), at, true, np.interp(at, *guess[ptu])]))
    columns = ["ptu", "flexibility_mw", "true_price", "guessed_price"]
    return pd.DataFrame(np.hstack(parts).T, columns=columns).astype({"ptu": "int64"})


class EvStays(Inference):
    """Scores the share of arrivals and departures that are guessed to within one PTU."""

    secret = "ev_stays"
    _rounds: ClassVar[bool] = False

    def guess(self, view: View) -> tuple[Ints, Ints]:
        return devices.ev_stays(view, self._rounds)

    def score(self, guess: tuple[Ints, Ints], truth: Truth) -> float | None:
        return _share_found(
            [(guess[0], truth.devices["arrival"]), (guess[1], truth.devices["departure"])]
        )


class EvStaysFromRounds(EvStays):
    _rounds = True


class EvStaysFromBids(EvStays):
    def guess(self, view: View) -> tuple[Ints, Ints]:
        return devices.ev_stays_from_bids(view)


class BatterySizes(Inference):
    """Scores the smaller of guess and truth over the larger, for each power and capacity."""

    secret = "battery_sizes"
    _rounds: ClassVar[bool] = False

    def guess(self, view: View) -> Floats:
        return (
            devices.battery_sizes(view, self._rounds) if view.counts["batteries"] else np.empty(0)
        )

    def score(self, guess: Floats, truth: Truth) -> float | None:
        true = np.sort(truth.devices[["power_mw", "capacity_mwh"]].dropna().to_numpy(float).T)
        return (
            float((np.minimum(guess, true) / np.maximum(guess, true)).mean()) if true.size else None
        )


class BatterySizesFromRounds(BatterySizes):
    _rounds = True


class BatterySizesFromBids(BatterySizes):
    def guess(self, view: View) -> Floats:
        return devices.battery_sizes_from_bids(view) if view.counts["batteries"] else np.empty(0)


class Appliances(Inference):
    """Scores the share of cycles whose usual start is guessed to within one PTU."""

    secret = "appliances"

    def guess(self, view: View) -> Ints:
        return devices.appliance_starts(view)

    def score(self, guess: Ints, truth: Truth) -> float | None:
        return _share_found([(guess, truth.devices["start"])])


class AppliancesFromBids(Appliances):
    def guess(self, view: View) -> Ints:
        return devices.appliance_starts_from_bids(view)


def _share_found(pairs: list[tuple[Ints, pd.Series]]) -> float | None:
    """No guess counts twice. Matching the earliest first is optimal on a line."""
    found = total = 0
    for guessed, true in pairs:
        left = sorted(guessed.tolist(), reverse=True)
        for time in sorted(true.dropna()):
            while left and left[-1] < time - 1:
                left.pop()
            if left and left[-1] <= time + 1:
                found += 1
                left.pop()
            total += 1
    return found / total if total else None


INFERENCES = Registry[type[Inference]](
    "inferences",
    {
        "marginal_costs": MarginalCosts,
        "ev_stays": EvStays,
        "ev_stays_from_rounds": EvStaysFromRounds,
        "ev_stays_from_bids": EvStaysFromBids,
        "battery_sizes": BatterySizes,
        "battery_sizes_from_rounds": BatterySizesFromRounds,
        "battery_sizes_from_bids": BatterySizesFromBids,
        "appliances": Appliances,
        "appliances_from_bids": AppliancesFromBids,
    },
    Inference,
)
