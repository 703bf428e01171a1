"""Random envelopes that use every field, and that their baselines can follow."""

import numpy as np

from flexcosim.agents.devices.envelope import Stores, make_envelope


def random_envelope(rng, devices, periods, hours=0.5):
    def sometimes(low, high, otherwise=0.0, width=periods):
        """Drawn for about half of the devices, and then in most PTUs."""
        drawn = (rng.random((devices, 1)) < 0.5) & (rng.random((devices, width)) < 0.8)
        return np.where(drawn, rng.uniform(low, high, (devices, width)), otherwise)

    def room():
        return rng.uniform(0, 1.5, (devices, periods)) * (rng.random((devices, periods)) < 0.85)

    baseline = sometimes(-1, 1)
    fields = {
        "initial_mwh": rng.uniform(0, 1, (devices, 1)),
        "retention": sometimes(0.7, 1, 1.0, 1),
        "charge_efficiency": sometimes(0.7, 1, 1.0, 1),
        "discharge_efficiency": sometimes(0.7, 1, 1.0, 1),
        "keeps_energy": sometimes(1, 1, width=1),
        "inflow_mwh": sometimes(-0.3, 0.3),
        "baseline_mw": baseline,
        "min_mw": baseline - room(),
        "max_mw": baseline + room(),
    } | {f"{kind}_cost": sometimes(0, 1) for kind in ("raise", "lower", "surplus", "deficit")}
    held = Stores.of(make_envelope(devices, periods, **fields), hours, periods).baseline_mwh
    free = np.where(rng.random((devices, 1)) < 0.2, np.inf, 0)
    return make_envelope(
        devices, periods, min_mwh=held - room() - free, max_mwh=held + room() + free, **fields
    )
