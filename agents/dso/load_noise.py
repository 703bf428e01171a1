"""Under `load_epsilon`, a DSO trades on noised loads, so that ADMM's rounds hide the true ones.

Dvorkin et al. and Ryu and Kim add noise to each round's answer, which spends budget in every round
and needs a bound on how far one load can move that answer. A feeder with binding limits has no
such bound. So the noise goes on the loads themselves, once, and every round follows from those.
"""

from typing import TypeVar

import numpy as np

from flexcosim.agents.dso.dispatch import Setpoints
from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.grids.power_flow import PowerFlow, VoltageCollapse
from flexcosim.protocols.local.messages import GridForecast, Nowcast
from flexcosim.protocols.privacy import noise
from flexcosim.protocols.privacy.noise import NoiseRules
from flexcosim.protocols.wire import Floats

Loads = TypeVar("Loads", GridForecast, Nowcast)

_PLAUSIBLE = 3.0  # times a bus's stated load, which is public


class LoadNoise:
    """Half of a day's budget goes to the forecast, and half to all of its PTUs together."""

    def __init__(self, name: str, feeder: Feeder, rules: NoiseRules) -> None:
        self.feeder, self._power_flow = feeder, PowerFlow(feeder.grid, name)
        self._rng, self._change_mw = (
            np.random.default_rng(rules.seed),
            rules.sensitivity_mwh / rules.hours,
        )
        self.epsilon, self._scale_mw = rules.epsilon, 2 * self._change_mw / rules.epsilon

    def hide(self, true: Loads) -> Loads:
        grid, most = self.feeder.grid, _PLAUSIBLE * np.abs(self.feeder.grid.load_mw)
        mw = true.load_mw + noise.laplace(self._rng, self._scale_mw, true.load_mw.shape)
        mw = np.clip(mw, -most, most)
        return true.model_copy(update={"load_mw": mw, "load_mvar": mw * grid.mvar_per_mw})

    def is_safe(self, true: Nowcast, chosen: Setpoints, for_neighbours: bool = False) -> bool:
        """Whether setpoints keep every limit on the true loads, or on any that noise is to hide."""
        feeder = self.feeder
        changes: Floats = np.zeros((1, true.load_mw.size))
        if for_neighbours:
            each = self._change_mw * np.eye(true.load_mw.size)[feeder.grid.load_mw != 0]
            changes = np.vstack([changes, each, -each])
        loads = true.load_mw + changes, true.load_mvar + changes * feeder.grid.mvar_per_mw
        try:
            flow = self._power_flow.flow(*feeder.net_loads(*loads, **vars(chosen)))
        except VoltageCollapse:
            return False
        return not chosen.unserved_mw.any() and feeder.excess(flow) <= 0
