"""Each device's best answer to a price and a proximal term, by dynamic programming in numba.

It solves the problem of `DeviceModel` with one profile. Going forward, the energy in store is a
rising piecewise linear curve of its marginal cost. Each PTU adds its own curve, the owner's costs
on energy shift the sum, and the bounds clip it. One pass back reads off the plan.

A curve is its corners, (marginal cost, energy), and is level beyond both ends. Two corners at one
cost are a jump, so a linear problem needs no special case and no division by a small weight.
Each corner also holds its place on the curve before, as a fractional index. The way back follows
those places, because undoing a PTU would let rounding grow by 1 / retention each time.
"""

import numpy as np

from flexcosim.agents.devices.jit import compiled, inlined
from flexcosim.protocols.wire import Floats, Ints

# The lines of a device's table. All but the last are packed, in the order of `FIELDS`.
FIELDS = (
    *("initial_mwh", "retention", "charge_efficiency", "discharge_efficiency", "keeps_energy"),
    *("inflow_mwh", "baseline_mw", "min_mw", "max_mw", "min_mwh", "max_mwh"),
    *("raise_cost", "lower_cost", "surplus_cost", "deficit_cost"),
)
_INITIAL, _RETENTION, _CHARGE, _DISCHARGE, _KEEPS = range(5)
_INFLOW, _BASE_MW, _MIN_MW, _MAX_MW, _MIN_MWH, _MAX_MWH = range(5, 11)
_RAISE, _LOWER, _SURPLUS, _DEFICIT, _BASE_MWH = range(11, 16)
# The lines of `terms`, the pool's objective in its total power.
_PRICE, _TARGET, _WEIGHT, _LOWEST, _HIGHEST, _MULTIPLIER, _PENALTY = range(7)
# The columns of a curve.
_COST, _ENERGY, _PLACE, _ADDED = range(4)

_STEP_CORNERS = 12  # more than one PTU can add to a curve
_NOISE_MWH = 1e-7  # by which a bound may be out of reach
_HUGE = 1e200  # a store that leaks fast would else drive marginal costs to infinity
_SOLVED, _INFEASIBLE, _NO_ROOM = range(3)


@compiled
def take_turns(
    values: Floats,
    layout: Ints,
    hours: float,
    end_price: float,
    terms: Floats,
    breach_price: float,
    total_mw: Floats,
    first: int,
    teams: int,
    plan_mw: Floats,
    costs: Floats,
    moved_mw: Floats,
) -> int:
    """Every `teams`-th device from `first` on replaces its plan and cost by its best answer.

    Each sees the total as if all teams had moved like its own. By convexity, the teams can then
    move at once and still lower the objective. Returns a device that has no plan, or -1.
    """
    periods = total_mw.size
    table, curves = np.empty((_BASE_MWH + 1, periods)), np.empty((64 * periods, 4))
    store, step = np.empty((_STEP_CORNERS * (periods + 1), 3)), np.empty((_STEP_CORNERS, 2))
    starts, power = np.empty(periods + 1, np.int64), np.empty(periods)
    price, weight = np.empty(periods), np.empty(periods)
    for t in range(periods):
        weight[t] = teams * (terms[_WEIGHT, t] + terms[_PENALTY, t])
    for device in range(first, costs.size, teams):
        stateless = _unpack(values, layout, device, hours, table)
        worth = end_price * table[_KEEPS, 0]
        for t in range(periods):
            slope = _marginal(terms, breach_price, t, total_mw[t] + teams * moved_mw[t])
            price[t] = slope - weight[t] * plan_mw[device, t]
        if stateless and worth == 0:
            costs[device] = _plan_each_ptu(table, hours, price, weight, power)
        else:
            status = _NO_ROOM
            while status == _NO_ROOM:
                status, place = _forward(
                    table, hours, worth, price, weight, store, step, curves, starts
                )
                if status == _NO_ROOM:
                    curves = np.empty((2 * len(curves), 4))
            if status == _INFEASIBLE:
                return device
            costs[device] = _backward(
                table, hours, worth, price, weight, curves, starts, place, power
            )
        for t in range(periods):
            moved_mw[t] += power[t] - plan_mw[device, t]
            plan_mw[device, t] = power[t]
    return -1


@inlined
def _marginal(terms: Floats, breach_price: float, t: int, total_mw: float) -> float:
    """The slope of the pool's objective, with its limit as an augmented Lagrangian."""
    slope: float = terms[_PRICE, t] + terms[_WEIGHT, t] * (total_mw - terms[_TARGET, t])
    penalty, multiplier = terms[_PENALTY, t], terms[_MULTIPLIER, t]
    if penalty > 0:
        slope += _clip(multiplier + penalty * (total_mw - terms[_HIGHEST, t]), 0.0, breach_price)
        slope += _clip(multiplier + penalty * (total_mw - terms[_LOWEST, t]), -breach_price, 0.0)
    return slope


@inlined
def _unpack(values: Floats, layout: Ints, device: int, hours: float, table: Floats) -> bool:
    """Fill a device's table. Returns whether nothing bounds or prices its energy on the way."""
    periods = table.shape[1]
    for line in range(_BASE_MWH):
        start = layout[line, 0] + device * layout[line, 1]
        if layout[line, 2]:
            for t in range(periods):
                table[line, t] = values[start + t]
        else:
            value = values[start]
            for t in range(periods if line >= _INFLOW else 1):
                table[line, t] = value
    level, stateless = table[_INITIAL, 0], True
    charging, discharging = hours * table[_CHARGE, 0], hours / table[_DISCHARGE, 0]
    for t in range(periods):
        power = table[_BASE_MW, t]
        added = table[_INFLOW, t] + power * (charging if power > 0 else discharging)
        level = table[_BASE_MWH, t] = table[_RETENTION, 0] * level + added
        stateless = (
            stateless
            and table[_MIN_MWH, t] == -np.inf
            and table[_MAX_MWH, t] == np.inf
            and table[_SURPLUS, t] + table[_DEFICIT, t] == 0
        )
    return stateless


@inlined
def _plan_each_ptu(
    table: Floats, hours: float, price: Floats, weight: Floats, power: Floats
) -> float:
    cost = 0.0
    for t in range(power.size):
        power[t] = _cheapest(table, hours, t, price[t], weight[t])
        cost += hours * _departure(power[t] - table[_BASE_MW, t], table, _RAISE, t)
    return cost


@inlined
def _forward(
    table: Floats,
    hours: float,
    worth: float,
    price: Floats,
    weight: Floats,
    store: Floats,
    step: Floats,
    curves: Floats,
    starts: Ints,
) -> tuple[int, float]:
    """Write each PTU's curve before clipping into `curves`. Returns the best place on the last."""
    retention, size = table[_RETENTION, 0], 1
    _put(store, 0, 0.0, table[_INITIAL, 0], 0.0)
    starts[0] = 0
    for t in range(price.size):
        if starts[t] + size + _STEP_CORNERS > len(curves):
            return _NO_ROOM, 0.0
        if retention != 1 or table[_INFLOW, t] != 0:
            for i in range(size):
                cost = _clip(_get(store, i, _COST) / retention, -_HUGE, _HUGE)
                energy = retention * _get(store, i, _ENERGY) + table[_INFLOW, t]
                _put(store, i, cost, energy, _get(store, i, _PLACE))
        corners = _step_curve(table, hours, t, price[t], weight[t], step)
        starts[t + 1] = _add_curves(store, size, step, corners, curves, starts[t])
        size = _clip_curve(curves, starts[t], starts[t + 1], table, t, store)
        if size == 0:
            return _INFEASIBLE, 0.0
        if table[_SURPLUS, t] + table[_DEFICIT, t] > 0:
            size = _price_energy(store, size, table, t)
    # Of equally good ends the fullest, which burns least.
    above = 0
    while above < size and _get(store, above, _COST) <= worth:
        above += 1
    return _SOLVED, _at_cost(store, size, above, worth)[1]


@inlined
def _backward(
    table: Floats,
    hours: float,
    worth: float,
    price: Floats,
    weight: Floats,
    curves: Floats,
    starts: Ints,
    place: float,
    power: Floats,
) -> float:
    """Write the plan that ends at `place` into `power`, and return its cost."""
    cost = 0.0
    for t in range(power.size - 1, -1, -1):
        left, share = starts[t] + int(place), place - int(place)
        right = min(left + 1, starts[t + 1] - 1)
        surplus = _mix(curves, _ENERGY, left, right, share) - table[_BASE_MWH, t]
        added = _mix(curves, _ADDED, left, right, share)
        place = _mix(curves, _PLACE, left, right, share)
        low, high = table[_MIN_MW, t], table[_MAX_MW, t]
        charging, discharging = _slopes(table, hours, t)
        drawn = added / (charging if added > 0 else discharging)
        if charging != discharging:  # the relaxation may draw more, and burn it
            most = low + (added - discharging * low) / _chord(low, high, charging, discharging)
            drawn = max(drawn, min(_cheapest(table, hours, t, price[t], weight[t]), most))
        power[t] = _clip(drawn, low, high)
        cost += hours * _departure(power[t] - table[_BASE_MW, t], table, _RAISE, t)
        cost += _departure(surplus, table, _SURPLUS, t)
        if t == power.size - 1:
            cost -= worth * surplus
    return cost


@inlined
def _step_curve(
    table: Floats, hours: float, t: int, price: float, weight: float, step: Floats
) -> int:
    """The energy that a PTU adds, by its marginal cost. Returns the number of corners.

    Where that cost is negative, a lossy battery stores as little as its relaxation allows: it
    lies on the chord from full discharge to full charge.
    """
    low, high, base = table[_MIN_MW, t], table[_MAX_MW, t], table[_BASE_MW, t]
    charging, discharging = _slopes(table, hours, t)
    if high <= low:
        return _append(step, 0, 0.0, charging * low)
    lossy, kinked = charging != discharging, table[_RAISE, t] + table[_LOWER, t] > 0
    burns_below = _cheapest(table, hours, t, price, weight) if lossy else low
    size, left = 0, low
    while left < high:
        right = base if kinked and left < base < high else high
        slope = price + hours * (table[_RAISE, t] if left >= base else -table[_LOWER, t])
        if left < burns_below:
            right, gain = min(right, burns_below), _chord(low, high, charging, discharging)
            offset = (discharging - gain) * low
        else:
            right = min(right, 0.0) if lossy and left < 0 else right
            gain, offset = discharging if left < 0 else charging, 0.0
        size = _append(step, size, (slope + weight * left) / gain, offset + gain * left)
        size = _append(step, size, (slope + weight * right) / gain, offset + gain * right)
        if right == burns_below and right < high:
            size = _append(step, size, 0.0, offset + gain * right)
            size = _append(step, size, 0.0, right * (charging if right > 0 else discharging))
        left = right
    return size


@inlined
def _add_curves(
    store: Floats, size: int, step: Floats, corners: int, curves: Floats, end: int
) -> int:
    """Append the sum to `curves`, with the energy that the PTU adds. Returns the new end."""
    i = 0
    for j in range(corners + 1):
        before, cost = max(j - 1, 0), _get(step, j, _COST) if j < corners else np.inf
        left, least = _get(step, before, _COST), _get(step, before, _ENERGY)
        while i < size and _get(store, i, _COST) < cost:
            added = least
            if 0 < j < corners:
                added += (_get(step, j, _ENERGY) - least) * (
                    (_get(store, i, _COST) - left) / (cost - left)
                )
            _put(
                curves,
                end,
                _get(store, i, _COST),
                _get(store, i, _ENERGY) + added,
                _get(store, i, _PLACE),
            )
            curves[np.uint64(end), _ADDED] = added
            i, end = i + 1, end + 1
        if j == corners:
            break
        if i < size and _get(store, i, _COST) == cost:
            held, place = _get(store, i, _ENERGY), _get(store, i, _PLACE)
            i += 1
        else:
            held, place = _at_cost(store, size, i, cost)
        _put(curves, end, cost, held + _get(step, j, _ENERGY), place)
        curves[np.uint64(end), _ADDED] = _get(step, j, _ENERGY)
        end += 1
    return end


@inlined
def _clip_curve(curves: Floats, start: int, end: int, table: Floats, t: int, store: Floats) -> int:
    """Copy what lies within the energy bounds to `store`. Returns its size, or 0 if nothing."""
    low, high = table[_MIN_MWH, t], table[_MAX_MWH, t]
    emptiest, fullest = _get(curves, start, _ENERGY), _get(curves, end - 1, _ENERGY)
    if max(low, emptiest) > min(high, fullest) + _NOISE_MWH:
        return 0
    low = min(low, fullest)
    high, i, size = max(high, max(low, emptiest)), start, 0
    while _get(curves, i, _ENERGY) < low:
        i += 1
    if i > start:
        share = _share(curves, _ENERGY, i, low)
        _put(store, 0, _mix(curves, _COST, i - 1, i, share), low, i - 1 - start + share)
        size = 1
    while i < end and _get(curves, i, _ENERGY) <= high:
        _put(store, size, _get(curves, i, _COST), _get(curves, i, _ENERGY), float(i - start))
        i, size = i + 1, size + 1
    if i < end:
        share = _share(curves, _ENERGY, i, high)
        _put(store, size, _mix(curves, _COST, i - 1, i, share), high, i - 1 - start + share)
        size += 1
    return size


@inlined
def _price_energy(store: Floats, size: int, table: Floats, t: int) -> int:
    """Shift the marginal costs on each side of the baseline. Returns the new size."""
    base, above = table[_BASE_MWH, t], 0
    while above < size and _get(store, above, _ENERGY) <= base:
        above += 1
    if 0 < above < size:
        share = _share(store, _ENERGY, above, base)
        cost = _mix(store, _COST, above - 1, above, share)
        place = _mix(store, _PLACE, above - 1, above, share)
        for i in range(size - 1, above - 1, -1):
            _put(
                store, i + 2, _get(store, i, _COST), _get(store, i, _ENERGY), _get(store, i, _PLACE)
            )
        _put(store, above, cost, base, place)
        _put(store, above + 1, cost, base, place)
        above, size = above + 1, size + 2
    for i in range(size):
        store[i, _COST] += table[_SURPLUS, t] if i >= above else -table[_DEFICIT, t]
    return size


@inlined
def _cheapest(table: Floats, hours: float, t: int, price: float, weight: float) -> float:
    """The best power of one PTU, if energy were free."""
    power: float = table[_BASE_MW, t]
    up = price + weight * power + hours * table[_RAISE, t]
    down = price + weight * power - hours * table[_LOWER, t]
    if up < 0:
        power = power - up / weight if weight > 0 else np.inf
    elif down > 0:
        power = power - down / weight if weight > 0 else -np.inf
    return _clip(power, table[_MIN_MW, t], table[_MAX_MW, t])


@inlined
def _slopes(table: Floats, hours: float, t: int) -> tuple[float, float]:
    """The energy of a MW charged and of one discharged. They differ only if it has both modes."""
    charging, discharging = hours * table[_CHARGE, 0], hours / table[_DISCHARGE, 0]
    if table[_MAX_MW, t] <= 0:
        return discharging, discharging
    if table[_MIN_MW, t] >= 0 or charging >= discharging:
        return charging, charging
    return charging, discharging


@inlined
def _chord(low: float, high: float, charging: float, discharging: float) -> float:
    return (charging * high - discharging * low) / (high - low)


@inlined
def _departure(by: float, table: Floats, above: int, t: int) -> float:
    """The cost of leaving the baseline. The line after `above` prices going below it."""
    cost: float = table[above, t] * max(by, 0.0) + table[above + 1, t] * max(-by, 0.0)
    return cost


@inlined
def _append(curve: Floats, size: int, cost: float, energy: float) -> int:
    """Add a corner, and keep the curve rising whatever the rounding."""
    if size:
        cost, energy = (
            max(cost, _get(curve, size - 1, _COST)),
            max(energy, _get(curve, size - 1, _ENERGY)),
        )
    at = np.uint64(size)
    curve[at, _COST], curve[at, _ENERGY] = cost, energy
    return size + 1


@inlined
def _get(curve: Floats, corner: int, column: int) -> float:
    """By an unsigned index, since numba's care for negative ones takes a fifth of the time."""
    value: float = curve[np.uint64(corner), column]
    return value


@inlined
def _put(curve: Floats, corner: int, cost: float, energy: float, place: float) -> None:
    at = np.uint64(corner)
    curve[at, _COST], curve[at, _ENERGY], curve[at, _PLACE] = cost, energy, place


@inlined
def _at_cost(store: Floats, size: int, above: int, cost: float) -> tuple[float, float]:
    """The energy and the place at a marginal cost that lies just before the corner `above`."""
    if above == 0 or above == size:
        end = max(above - 1, 0)
        return _get(store, end, _ENERGY), _get(store, end, _PLACE)
    share = _share(store, _COST, above, cost)
    return _mix(store, _ENERGY, above - 1, above, share), _mix(
        store, _PLACE, above - 1, above, share
    )


@inlined
def _share(curve: Floats, column: int, above: int, value: float) -> float:
    """How far `value` lies on the way to the corner `above`, from the one before."""
    left = _get(curve, above - 1, column)
    right = _get(curve, above, column)
    return (value - left) / (right - left)


@inlined
def _mix(curve: Floats, column: int, left: int, right: int, share: float) -> float:
    """Weighted from the nearer corner, since the other may be huge."""
    first = _get(curve, left, column)
    second = _get(curve, right, column)
    if share > 0.5:
        return second - (1 - share) * (second - first)
    return first + share * (second - first)


@inlined
def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
