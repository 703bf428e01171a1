"""Who is masked, who adds noise, and who is too small to speak."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from flexcosim.agents.aggregator.guard import GuardRules
from flexcosim.agents.aggregator.protections import PROTECTIONS, Protection
from flexcosim.protocols.privacy.masks import MaskKeys, public_key
from flexcosim.protocols.privacy.noise import NoiseRules
from flexcosim.sims.building.choices import Choices
from flexcosim.sims.building.draws import Draws
from flexcosim.sims.building.lookup import look_up
from flexcosim.sims.building.tree import Tree
from flexcosim.sims.errors import InputError
from flexcosim.sims.scenario.privacy import OwnProtection, Protections


@dataclass(frozen=True)
class ProtectionPlan:
    tree: Tree
    keys: Protections
    withheld: frozenset[str]
    _public_keys: dict[tuple[tuple[str, ...], int], dict[str, int]] = field(default_factory=dict)

    @classmethod
    def of(cls, tree: Tree, keys: Protections) -> "ProtectionPlan":
        """Masked children count together, since their parent cannot tell them apart."""
        withheld: set[str] = set()

        def speaking(parent: str) -> int:
            sizes = {c: tree.nodes[c].owners.count + speaking(c) for c in tree.children(parent)}
            together = keys.masked_sums and parent in tree.nodes
            for child, size in sizes.items():
                if (sum(sizes.values()) if together else size) < keys.least_group:
                    withheld.update([child, *tree.below(child)])
            return sum(size for child, size in sizes.items() if child not in withheld)

        for top in {tree.top(name) for name in tree.nodes} if keys.least_group > 1 else ():
            speaking(top)
        return cls(tree, keys, frozenset(withheld))

    def parent(self, name: str) -> str | None:
        return None if name in self.withheld else self.tree.nodes[name].parent

    def children(self, name: str) -> list[str]:
        return [child for child in self.tree.children(name) if child not in self.withheld]

    @property
    def distorts(self) -> bool:
        """Whether what parties say can differ from what the meters will show."""
        keys = self.keys
        return bool(self.withheld or keys.epsilon or keys.load_epsilon or keys.own)

    def guarded(self, dsos: Sequence[str], fsps: Collection[str]) -> dict[str, list[str]]:
        """Return the parties that each protection guards, for those that are on."""
        keys, heard = self.keys, [name for name in self.tree.nodes if name not in self.withheld]
        owning = [name for name in heard if self.tree.nodes[name].owners.count]
        found = {
            "least_group": sorted(self.withheld),
            "masked_sums": [child for name in heard for child in self._masked(name)],
            "curve_steps": [*dsos, *heard],
            "epsilon": [name for name in owning if name not in fsps],
            "load_epsilon": list(dsos),
        }
        return {k: found[k] for k in keys.chosen if k in found} | {p.name: owning for p in keys.own}

    def uncovered(self, protection: str, choices: Choices, dynamic: bool) -> str:
        """Name the channels on which a DSO's terms need the truth, despite this protection."""
        if protection == "load_epsilon":
            used = {"envelopes": choices.envelopes, "dimming orders": choices.dimming}
            follow = " and ".join(n for n, on in (used | {"dynamic tariff": dynamic}).items() if on)
            return follow and f"the DSO's {follow}, for which it uses its true loads"
        if choices.instruments:
            return "the ratings and the meter of each connection, which its DSO reads to limit it"
        return "the meter of each connection, which its DSO reads to bill it" * choices.tariff

    def noise(self, name: str, draws: Draws, day: range) -> NoiseRules | None:
        """Return the noise on an aggregator's households, or on a DSO's loads."""
        node, keys = self.tree.nodes.get(name), self.keys
        epsilon, owners = (keys.epsilon, node.owners.count) if node else (keys.load_epsilon, 1)
        if epsilon is None or not owners:
            return None
        seed = self._secret(draws, day, "noise", name)
        return NoiseRules(epsilon, keys.sensitivity_kwh / 1000, draws.horizon.hours, owners, seed)

    def guard_rules(self, name: str, draws: Draws, day: range, metered: bool) -> GuardRules | None:
        node, mask_keys = self.tree.nodes[name], None
        if name in (ring := self._masked(node.parent or "")):
            if (ring, day.start) not in self._public_keys:
                self._public_keys[ring, day.start] = {
                    child: public_key(self._secret(draws, day, "mask", child)) for child in ring
                }
            public = self._public_keys[ring, day.start]
            mask_keys = MaskKeys(self._secret(draws, day, "mask", name), public)
        own = tuple(
            _own(spec, f"protections.own[{number}]", self._secret(draws, day, str(number), name))
            for number, spec in enumerate(self.keys.own if node.owners.count else ())
        )
        if mask_keys or own or self._masked(name):
            return GuardRules(draws.horizon.hours, self._masked(name), mask_keys, own, metered)
        return None

    def _secret(self, draws: Draws, day: range, *names: str) -> int:
        if self.keys.noise_seed is not None:
            draws = replace(draws, seed=self.keys.noise_seed)
        return int(draws.stream(*names, str(day.start)).integers(2**63))

    def _masked(self, parent: str) -> tuple[str, ...]:
        """A DSO needs to know each bus, and one child is its own total."""
        children = (
            self.children(parent) if self.keys.masked_sums and parent in self.tree.nodes else []
        )
        return tuple(children) if len(children) > 1 else ()


def _own(spec: OwnProtection, key: str, seed: int) -> Protection:
    kind = look_up(PROTECTIONS, spec.name, f'{key}.name is "{spec.name}", which is no protection.')
    try:
        protection = kind(**spec.parameters)
    except (TypeError, ValueError) as error:
        raise InputError(f'{key} cannot be built as "{spec.name}": {error}.') from error
    protection.rng = np.random.default_rng(seed)
    return protection
