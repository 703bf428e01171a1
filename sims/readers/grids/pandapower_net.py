"""A pandapower net as a grid, by the element models in pandapower's documentation."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any

from flexcosim.sims.errors import InputError
from flexcosim.sims.readers.grids.draft import Branch, Draft, Injection, voltage_limits
from flexcosim.sims.readers.grids.elements import REQUIRED, buses_of, in_service, rows, table_of
from flexcosim.sims.readers.grids.pandapower_gencos import take_gencos
from flexcosim.sims.readers.grids.pandapower_json import Net
from flexcosim.sims.readers.grids.profiles import profile_table

OPTIONAL = ("load", "sgen", "storage", "shunt")  # modelled, but a scenario may leave them out
_READ = {*OPTIONAL, "bus", "line", "trafo", "switch", "ext_grid", "gen", "impedance"}
_NOT_ELEMENTS = ("res_", "_", "measurement", "bus_geodata", "line_geodata")
_NAN = math.nan
_TAP_CHANGERS = ("Ratio", "Symmetrical", "Ideal")
_LOADING = {"parallel": 1.0, "df": 1.0, "max_loading_percent": 100.0}


def from_pandapower(
    net: Net, name: str, ignore: Collection[str], with_gencos: bool = False
) -> Draft:
    reader = _Reader(
        {k: v for k, v in net.items() if k not in OPTIONAL or k not in ignore}, Draft(name)
    )
    if with_gencos:
        reader.gencos()
    for step in (
        *(reader.switches, reader.lines, reader.transformers, reader.impedances, reader.shunts),
        *(reader.sources, reader.loads, reader.renewables, reader.storage, reader.others),
        reader.assumed_ratings,
    ):
        step()
    return reader.draft


class _Reader:
    def __init__(self, net: Net, draft: Draft) -> None:
        self.draft, self._net = draft, net
        self._known, self._kv = set(table_of(net, "bus").index), dict[int, float]()
        self._open: dict[tuple[str, int], set[int]] = defaultdict(set)  # the ends of a branch
        for bus in rows(net, "bus", vn_kv=REQUIRED, min_vm_pu=0.0, max_vm_pu=0.0):
            self._kv[bus.Index] = bus.vn_kv
            draft.limits[bus.Index] = voltage_limits(bus.min_vm_pu, bus.max_vm_pu)
        draft.profiles = profile_table(net)

    def _live(self, kind: str, needed: str, zero: str = "", /, **defaults: Any) -> Iterator[Any]:
        """Yields the elements whose buses are in service.

        The columns in `needed` must be there, and those in `zero` are 0 if they are not.
        """
        required = needed.split()
        defaults |= dict.fromkeys(zero.split(), 0.0)
        for row in rows(self._net, kind, **dict.fromkeys(required, REQUIRED), **defaults):
            buses = [getattr(row, name) for name in required if name.endswith("bus")]
            for bus in set(buses) - self._known:
                raise InputError(
                    f"{kind} {row.Index} is at bus {bus}, which the net does not have."
                )
            if all(bus in self._kv for bus in buses):
                yield row

    def gencos(self) -> None:
        self._net = take_gencos(self._net, self.draft)

    def switches(self) -> None:
        opened = 0
        for row in self._live("switch", "bus element closed", "z_ohm in_ka", et=""):
            if not row.closed:
                self._open[row.et, row.element].add(row.bus)
                opened += 1
            elif row.et == "b" and row.element in self._kv:
                # pandapower splits a switch's impedance as r = 2 x.
                impedance = row.z_ohm * complex(2, 1) / math.sqrt(5) / self._kv[row.bus] ** 2
                rating = math.sqrt(3) * self._kv[row.bus] * row.in_ka
                self.draft.add_branch(Branch(row.bus, row.element, impedance, rating_mva=rating))
        if opened:
            self.draft.notes.append(f"Open switches: {opened}.")

    def _add(self, branch: Branch, opened: set[int]) -> None:
        if not opened:
            self.draft.add_branch(branch)
        elif branch.start not in opened:  # open at one end, a cable is still charged
            self.draft.shunts[branch.start] += branch.admittance / branch.ratio**2
        elif branch.end not in opened:
            self.draft.shunts[branch.end] += branch.admittance

    def lines(self) -> None:
        hertz = self._net.get("f_hz", 50)
        if not isinstance(hertz, int | float) or not 0 < hertz < 1e4:
            raise InputError(f"f_hz is {hertz!r}, which is no frequency.")
        for row in self._live(
            "line",
            "from_bus to_bus length_km r_ohm_per_km x_ohm_per_km",
            "c_nf_per_km g_us_per_km max_i_ka",
            **_LOADING,
        ):
            kv = self._kv[row.from_bus]
            ohms = complex(row.r_ohm_per_km, row.x_ohm_per_km) * row.length_km / row.parallel
            per_km = complex(1e-6 * row.g_us_per_km, 2e-9 * math.pi * hertz * row.c_nf_per_km)
            earth = per_km * row.length_km * row.parallel * kv**2
            rating = math.sqrt(3) * kv * row.max_i_ka * _usable(row)
            self._add(
                Branch(row.from_bus, row.to_bus, ohms / kv**2, earth, rating),
                self._open["l", row.Index],
            )

    def transformers(self) -> None:
        typed = "tap_changer_type" in table_of(self._net, "trafo")  # since pandapower 3
        special, idle = [], 0
        for row in self._live(
            "trafo",
            "hv_bus lv_bus sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent",
            "pfe_kw i0_percent shift_degree tap_step_percent tap_step_degree "
            "tap_dependency_table tap_dependent_impedance tap_phase_shifter tap2_neutral",
            tap_pos=_NAN,
            tap_neutral=_NAN,
            tap2_pos=_NAN,
            tap_side="",
            tap_changer_type="" if typed else "Ratio",
            **_LOADING,
        ):
            steps = 0.0 if math.isnan(row.tap_pos) else row.tap_pos - row.tap_neutral
            if steps and (math.isnan(steps) or row.tap_changer_type not in _TAP_CHANGERS):
                idle, steps = idle + 1, 0.0
            turns = row.tap_step_degree or row.tap_phase_shifter or row.tap_changer_type == "Ideal"
            tabled = row.tap_dependency_table or row.tap_dependent_impedance
            second = not math.isnan(row.tap2_pos) and (row.tap2_pos or row.tap2_neutral)
            if (steps and turns) or tabled or second:
                special.append(row.hv_bus)
                steps = 0.0
            self._add(
                self._transformer(row, 1 + steps * row.tap_step_percent / 100),
                self._open["t", row.Index],
            )
        self.draft.cannot_model("tap", "phase-shifting, second or tabled tap changers", special)
        if idle:
            self.draft.notes.append(
                "Taps with no tap_neutral or no tap_changer_type count as neutral, as in "
                f"pandapower: {idle}."
            )

    def _transformer(self, row: Any, tap: float) -> Branch:
        if abs(row.vkr_percent) > abs(row.vk_percent) or tap <= 0:
            raise InputError(
                f"trafo {row.Index} has vkr_percent above vk_percent, or an impossible tap."
            )
        high = row.vn_hv_kv * (tap if row.tap_side == "hv" else 1) / self._kv[row.hv_bus]
        low = row.vn_lv_kv * (tap if row.tap_side == "lv" else 1) / self._kv[row.lv_bus]
        reactance = math.copysign(math.sqrt(row.vk_percent**2 - row.vkr_percent**2), row.vk_percent)
        series = complex(row.vkr_percent, reactance) / 100 / row.sn_mva * low**2 / row.parallel
        iron, no_load = row.pfe_kw / 1000, row.i0_percent / 100 * row.sn_mva
        earth = complex(iron, -math.sqrt(max(no_load**2 - iron**2, 0))) * row.parallel / low**2
        rating = row.sn_mva * _usable(row)
        return Branch(row.hv_bus, row.lv_bus, series, earth, rating, high / low, row.shift_degree)

    def assumed_ratings(self) -> None:
        """Notes the branches that are limited here, but not in pandapower's optimal power flow."""
        for kind, name, needed in (
            ("line", "Lines", "from_bus to_bus"),
            ("trafo", "Transformers", "hv_bus lv_bus"),
        ):
            branches = self._live(kind, needed, max_loading_percent=_NAN)
            if count := sum(math.isnan(row.max_loading_percent) for row in branches):
                self.draft.notes.append(
                    f"{name} without max_loading_percent may carry 100% of their rating: {count}. "
                    "pandapower's optimal power flow would not limit them. Set the operator's "
                    "`use_ratings` to false to lift all ratings."
                )

    def impedances(self) -> None:
        lopsided = []
        needed = "from_bus to_bus rft_pu xft_pu rtf_pu xtf_pu sn_mva"
        for row in self._live("impedance", needed, "gf_pu bf_pu gt_pu bt_pu"):
            if (row.rft_pu, row.xft_pu) != (row.rtf_pu, row.xtf_pu) or row.sn_mva <= 0:
                lopsided += [row.from_bus, row.to_bus]
                continue
            self.draft.add_branch(
                Branch(row.from_bus, row.to_bus, complex(row.rft_pu, row.xft_pu) / row.sn_mva)
            )
            self.draft.shunts[row.from_bus] += complex(row.gf_pu, row.bf_pu) * row.sn_mva
            self.draft.shunts[row.to_bus] += complex(row.gt_pu, row.bt_pu) * row.sn_mva
        self.draft.cannot_model("impedance", "impedances that differ by direction", lopsided)

    def shunts(self) -> None:
        for row in self._live(
            "shunt",
            "bus q_mvar",
            "p_mw step_dependency_table",
            step=1.0,
            vn_kv=_NAN,
            id_characteristic_table=_NAN,
        ):
            rated = 1.0 if math.isnan(row.vn_kv) else self._kv[row.bus] / row.vn_kv
            own, steps = (self._tabled(row), 1) if row.step_dependency_table else (row, row.step)
            self.draft.shunts[row.bus] += complex(own.p_mw, -own.q_mvar) * steps * rated**2

    def _tabled(self, shunt: Any) -> Any:
        """Returns the row of `shunt_characteristic_table` for the shunt's step."""
        kind = "shunt_characteristic_table"
        found = [
            row
            for row in self._live(kind, "id_characteristic step q_mvar", "p_mw")
            if (row.id_characteristic, row.step) == (shunt.id_characteristic_table, shunt.step)
        ]
        if len(found) != 1:
            raise InputError(
                f"shunt {shunt.Index} has step_dependency_table set, but {kind} has {len(found)} "
                f'rows for its step {shunt.step:g}. Mend that, or set ignore = ["shunt"].'
            )
        return found[0]

    def sources(self) -> None:
        draft = self.draft
        draft.substations |= {
            row.bus: row.vm_pu for row in self._live("ext_grid", "bus", vm_pu=1.0)
        }
        for row in self._live("gen", "bus p_mw", vm_pu=1.0, scaling=1.0, slack=0.0):
            if row.slack:
                draft.substations[row.bus] = row.vm_pu
            else:
                draft.injections.append(Injection(row.bus, row.p_mw * row.scaling, 0.0, row.vm_pu))
        draft.cannot_model("gen", "generators", (each.bus for each in draft.injections))

    def _profile(self, row: Any, name: str) -> str | None:
        if not row.profile or self.draft.profiles.empty:
            return None
        if name not in self.draft.profiles:
            raise InputError(
                f'the profile "{name}" is used at bus {row.bus}, but the net lacks it.'
            )
        return name

    def loads(self) -> None:
        for row in self._live("load", "bus p_mw", q_mvar=0.0, scaling=1.0, profile=""):
            self.draft.loads.append(
                {"bus": row.bus, "mw": row.p_mw * row.scaling, "mvar": row.q_mvar * row.scaling}
                | {"profile": self._profile(row, f"{row.profile}_pload")}
                | {"mvar_profile": self._profile(row, f"{row.profile}_qload")}
            )
        shares = in_service(table_of(self._net, "load")).filter(regex="^const_[zi]")
        varying = shares.index[(shares.notna() & (shares != 0)).any(axis=1)]
        buses = buses_of(table_of(self._net, "load").loc[varying])
        self.draft.cannot_model("voltage_dependence", "loads that follow the voltage", buses)

    def renewables(self) -> None:
        for row in self._live("sgen", "bus p_mw", q_mvar=0.0, scaling=1.0, profile="", type=""):
            mw, mvar = row.p_mw * row.scaling, row.q_mvar * row.scaling
            place = {"bus": row.bus, "profile": self._profile(row, row.profile)}
            if mw < 0:
                self.draft.loads.append(place | {"mw": -mw, "mvar": -mvar})
                continue
            label = row.type.casefold()
            kind = (
                "pv"
                if "pv" in label
                else "wind"
                if "wind" in label or label == "wp"
                else "renewable"
            )
            self.draft.renewables.append(
                place | {"name": f"sgen {row.Index}", "kind": kind, "capacity_mw": mw, "mvar": mvar}
            )

    def storage(self) -> None:
        unsized = []
        for row in self._live(
            "storage",
            "bus p_mw",
            "q_mvar max_e_mwh min_e_mwh sn_mva",
            min_p_mw=_NAN,
            max_p_mw=_NAN,
            profile="",
            scaling=1.0,
            soc_percent=50.0,
            efficiency_percent=100.0,
        ):
            self.draft.injections.append(
                Injection(row.bus, -row.p_mw * row.scaling, -row.q_mvar * row.scaling)
            )
            limits = _storage_limits(row)
            power = max([0, *limits.values()]) or row.sn_mva or abs(row.p_mw)
            usable = row.max_e_mwh - row.min_e_mwh
            if not (0 < power < math.inf and 0 < usable < math.inf):
                unsized.append(row.bus)
                continue
            if min(limits.values(), default=0) < 0:
                self.draft.notes.append(
                    f"Storage {row.Index} may be idle, though its min_p_mw or max_p_mw forbids it."
                )
            level = (row.soc_percent / 100 * row.max_e_mwh - row.min_e_mwh) / usable
            # SimBench writes a share in this column.
            efficiency = row.efficiency_percent / (1 if row.efficiency_percent <= 1 else 100)
            self.draft.storage.append(
                {"name": f"storage {row.Index}", "bus": row.bus, "power_mw": power}
                | {
                    "capacity_mwh": usable,
                    "soc": min(max(level, 0.0), 1.0),
                    "efficiency": efficiency,
                }
                | {key: max(0.0, mw) for key, mw in limits.items() if mw != power}
            )
        self.draft.cannot_model("storage", "storage without a power or a capacity", unsized)

    def others(self) -> None:
        """Any other table with a bus is an element, also one that a later pandapower adds."""
        for kind, table in self._net.items():
            if (
                hasattr(table, "columns")
                and kind not in _READ
                and not kind.startswith(_NOT_ELEMENTS)
            ):
                self.draft.cannot_model(kind, f"{kind} elements", buses_of(in_service(table)))
        automatic = table_of(self._net, "trafo").filter(["autoTap"]).eq(1).to_numpy().any()
        if automatic or not in_service(table_of(self._net, "controller")).empty:
            self.draft.notes.append("Controllers do not act: taps and setpoints stay as they are.")


def _storage_limits(row: Any) -> dict[str, float]:
    """Returns the limits that the file sets. In pandapower, positive power charges."""
    limits = {"charge_mw": row.max_p_mw, "discharge_mw": -row.min_p_mw}
    if row.profile and not row.max_p_mw:  # SimBench writes 0, though its batteries charge
        del limits["charge_mw"]
    limits = {key: mw for key, mw in limits.items() if not math.isnan(mw)}
    return limits if any(limits.values()) or len(limits) == 1 else {}


def _usable(row: Any) -> float:
    return float(row.df * row.parallel * row.max_loading_percent / 100)
