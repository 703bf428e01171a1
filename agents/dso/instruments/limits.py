"""How far a feeder's limits can be broken, at worst, while each load stays within a range.

It is not enough to try all imports at once and then all exports. Feed-in on one branch causes
losses that lower the voltage on another, and loads with different power factors strain a line most
when some import while others export. So the branch flow equations are solved on intervals:

    P = sum of p below the line + sum of r l on the lines below it, and Q likewise with x
    v = v0 - sum over the way from the substation of (2 r P + 2 x Q + (r^2 + x^2) l)
    l = (P^2 + Q^2) / v

Once the intervals of the squared currents l repeat, they hold the AC flow of every choice of loads.
"""

from copy import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.grids.power_flow import PowerFlow, Takers
from flexcosim.protocols.local.messages import GridLimits
from flexcosim.protocols.wire import Floats, Ints

EXPORT, IMPORT = 0, 1  # the low and the high end of a range, on its first axis
OUTWARD = np.array([-1.0, 1.0])[:, None, None]  # turns their magnitudes into powers
_NO_LIMIT = 1e9
_SWEEPS = 60
_SETTLED = 1e-10  # of the largest squared current
_COLLAPSED = 1e-2  # a squared voltage. Only loads for which no flow exists get this far


class OtherLoad(NamedTuple):
    """The net load that no instrument controls: its low and its high end, each case by bus."""

    mw: Floats
    mvar: Floats

    @classmethod
    def known(cls, mw: Floats, mvar: Floats) -> "OtherLoad":
        return cls(*(np.array([np.atleast_2d(x)] * 2) for x in (mw, mvar)))

    def covers(self, known: "OtherLoad", case: int) -> bool:
        """Say whether one case of these ranges holds a load that is known, but for rounding."""
        pairs = zip(self, known, strict=True)
        return all((OUTWARD[:, 0] * (a[:, case] - b[:, 0]) > -1e-12).all() for a, b in pairs)

    def cases(self, which: Ints) -> "OtherLoad":
        return OtherLoad(self.mw[:, which], self.mvar[:, which])


class Limits:
    """The lines' ratings, the squared voltages and the exchange limits, in that order.

    Each has an export side and an import side. `effect` is limit by member: how much a MW more
    of import, or of export, uses up on that side, apart from losses.
    """

    def __init__(self, feeder: Feeder, members: Takers) -> None:
        grid = self._grid = feeder.grid
        self._members, self._physics = members, PowerFlow(grid, grid.name)
        self._held = grid.substation_voltage_pu**2
        self._feeder, self._rated = feeder, np.isfinite(grid.rating_mva)
        self._loaded = np.setdiff1d(np.arange(grid.buses.size), grid.substations)
        idle = self._idle = self._physics.idle(members)
        lines, through = np.hypot(idle.line_mw, idle.line_mvar)[self._rated], idle.substation_mw
        drop = np.abs(idle.squared_voltage[self._loaded])
        self.effect = np.vstack([lines, drop, through, through.sum(axis=0)])
        self.size = self._size(feeder)

    def during(self, limits: GridLimits | None) -> "Limits":
        """Return these limits with a case for each PTU, if they change with time."""
        timed = copy(self)
        timed.size = self._size(self._feeder.under(limits, slice(None)))
        return timed

    def cases(self, which: Ints) -> "Limits":
        some = copy(self)
        some.size = self.size if self.size.shape[1] == 1 else self.size[:, which]
        return some

    def connected(self, lines_out: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Say, by case and member, whether no line on its way to the substation is out."""
        return np.asarray(lines_out @ self._idle.line_mw == 0)

    def _size(self, feeder: Feeder) -> Floats:
        """Return the room that an idle feeder has, side by case by limit."""
        grid, ratings = feeder.grid, np.atleast_2d(feeder.grid.rating_mva)[:, self._rated]
        voltages = [grid.max_voltage_pu**2 - self._held, self._held - grid.min_voltage_pu**2]
        sizes: list[Floats] = [
            np.array([ratings, ratings]),
            np.repeat(np.array(voltages)[:, None, self._loaded], len(ratings), axis=1),
            OUTWARD * feeder.supply_limits_mw.reshape(2, len(ratings), -1),
            np.reshape([feeder.max_export_mw, feeder.max_import_mw], (2, -1, 1)),
        ]
        return np.asarray(np.minimum(np.concatenate(sizes, axis=-1), _NO_LIMIT))

    def excess(self, other: OtherLoad, range_mw: Floats) -> Floats:
        """Return by how much each limit can break, side by case by limit, over these ranges."""
        grid, paths, (mw, mvar) = self._grid, self._physics.paths, self._loads(other, range_mw)
        r, x, near, far = grid.resistance_pu, grid.reactance_pu, grid.line_from, grid.line_to
        current = np.zeros((*mw.shape[:-1], r.size))
        for _ in range(_SWEEPS):
            lost, lost_mvar = _times(r, current), _times(x, current)
            drawn = mw + grid.by_bus(near, lost)
            p, q = drawn @ paths.T, (mvar + grid.by_bus(near, lost_mvar)) @ paths.T
            drop = (2 * _times(r, p) + 2 * _times(x, q) + (r**2 + x**2) * current) @ paths
            voltage = np.maximum(self._held - drop[..., far], _COLLAPSED)
            last, current = current, np.minimum((_squared(p) + _squared(q)) / voltage, _NO_LIMIT)
            moved = np.abs(current - last).max(axis=(0, 2))
            if (settled := moved <= _SETTLED * current.max(axis=(0, 2))).all():
                break
        lines = np.maximum(
            *(
                np.hypot(np.maximum(OUTWARD * active, 0), np.abs(reactive).max(axis=0))
                for active, reactive in ((p, q), (p + lost, q + lost_mvar))
            )
        )
        drop[IMPORT, ~settled] = self._held  # on the edge of a collapse nothing is proven
        return self._beyond(lines, drop, drawn @ self._physics.supplied.T)

    def excess_at(self, other: OtherLoad, power_mw: Floats) -> Floats:
        """Return the same for powers that are known, case by member, from their AC flow."""
        mw, mvar = self._loads(other, power_mw)
        flow = self._physics.flow(mw[0], mvar[0], always=True)
        lines = np.where(OUTWARD * flow.line_mw > 0, flow.line_mva, np.abs(flow.line_mvar))
        return self._beyond(lines, self._held - flow.voltage_pu**2, flow.substation_mw)

    def _loads(self, other: OtherLoad, power_mw: Floats) -> tuple[Floats, Floats]:
        by_bus, at = self._grid.by_bus, self._members.nodes
        reactive = power_mw * self._members.mvar_per_mw
        return other.mw + by_bus(at, power_mw), other.mvar + by_bus(at, reactive)

    def _beyond(self, lines: Floats, drop: Floats, through: Floats) -> Floats:
        signed = [drop[..., self._loaded], through, through.sum(axis=-1, keepdims=True)]
        used = np.concatenate([lines[..., self._rated], *(OUTWARD * x for x in signed)], axis=-1)
        return np.asarray(used - self.size)


def _times(factor: Floats, span: Floats) -> Floats:
    return np.where(factor < 0, factor * span[::-1], factor * span)


def _squared(span: Floats) -> Floats:
    nearest = np.clip(0, *span)
    return np.array([nearest**2, (span**2).max(axis=0)])
