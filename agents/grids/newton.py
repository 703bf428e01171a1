"""A full AC power flow by Newton's method, for any grid as its file states it.

Unlike the feeders' flow, it takes loops, shunts as admittances and buses that hold their voltage.
"""

import warnings

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import MatrixRankWarning, spsolve

from flexcosim.agents.grids.grid import Grid
from flexcosim.protocols.wire import Floats

Phasors = NDArray[np.complex128]
_ROUNDS = 30


def solve_ac(
    grid: Grid, injection_mva: Phasors, held_pu: Floats, shift_degrees: Floats
) -> tuple[Phasors, float] | None:
    """The voltages and the losses in MW, or None if no solution is found.

    `held_pu` is NaN where the voltage is free. Substations balance the grid, at an angle of 0.
    """
    admittance = _admittance(grid, shift_degrees)
    turning = np.setdiff1d(np.arange(grid.buses.size), grid.substations)
    free = np.flatnonzero(np.isnan(held_pu))
    size, angle = np.where(np.isnan(held_pu), 1.0, held_pu), np.zeros(held_pu.size)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", MatrixRankWarning)
        for _ in range(_ROUNDS):
            voltage = size * np.exp(1j * angle)
            power = voltage * np.conj(admittance @ voltage)
            mismatch = power - injection_mva
            jacobian = _jacobian(admittance, voltage)[np.append(turning, held_pu.size + free)]
            step = spsolve(
                jacobian[:, np.append(turning, held_pu.size + free)],
                np.append(mismatch.real[turning], mismatch.imag[free]),
            )
            if not np.isfinite(step).all():
                return None
            if np.abs(step).max(initial=0) < 1e-9:
                return voltage, float(power.real.sum())
            angle[turning] -= step[: turning.size]
            size[free] -= step[turning.size :]
    return None


def _admittance(grid: Grid, shift_degrees: Floats) -> sparse.csr_array:
    series = 1 / (grid.resistance_pu + 1j * grid.reactance_pu)
    ratio = grid.ratio * np.exp(1j * np.radians(shift_degrees))
    start, end, buses = grid.line_from, grid.line_to, np.arange(grid.buses.size)
    entries = [
        (series / grid.ratio**2, start, start),
        (-series / np.conj(ratio), start, end),
        (-series / ratio, end, start),
        (series, end, end),
        (grid.shunt_mw - 1j * grid.shunt_mvar, buses, buses),
    ]
    values, rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
    return sparse.csr_array((values, (rows, columns)))


def _jacobian(admittance: sparse.csr_array, voltage: Phasors) -> sparse.csr_array:
    """Of active and then reactive power, by angle and then magnitude."""
    own = sparse.diags_array(voltage * np.conj(admittance @ voltage))
    mutual = sparse.diags_array(voltage) @ (admittance @ sparse.diags_array(voltage)).conj()
    by_angle, by_size = (
        1j * (own - mutual),
        (own + mutual) @ sparse.diags_array(1 / np.abs(voltage)),
    )
    return sparse.block_array(
        [[by_angle.real, by_size.real], [by_angle.imag, by_size.imag]], format="csr"
    )
