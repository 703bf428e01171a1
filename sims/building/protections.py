"""Who is masked, who adds noise, and who is too small to speak."""

from dataclasses import dataclass

from flexcosim.agents.aggregation.methods import MONOLITHIC
from flexcosim.agents.aggregator.guard import Protection
from flexcosim.protocols.privacy.noise import NoiseRules
from flexcosim.sims.building.draws import Draws
from flexcosim.sims.building.tree import Node, Tree
from flexcosim.sims.errors import InputError
from flexcosim.sims.scenario.privacy import Protections


@dataclass(frozen=True)
class ProtectionPlan:
    tree: Tree
    keys: Protections
    withheld: frozenset[str]

    @classmethod
    def of(cls, tree: Tree, keys: Protections) -> "ProtectionPlan":
        """Masked children count together, since their parent cannot tell them apart."""
        withheld: set[str] = set()

        def speaking(parent: str) -> int:
            sizes = {c: _devices(tree.nodes[c]) + speaking(c) for c in tree.children(parent)}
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

    def protection(self, name: str, draws: Draws, day: range) -> Protection:
        def secret(*names: str) -> int:
            return int(draws.stream(*names, str(day.start)).integers(2**63))

        keys, node, mask_keys, noise = self.keys, self.tree.nodes[name], None, None
        if name in (ring := self._masked(node.parent or "")):
            mask_keys = secret("mask", name), secret("mask", ring[ring.index(name) - 1])
        if keys.epsilon is not None and _devices(node):
            sensitivity, hours = keys.sensitivity_kwh / 1000, draws.horizon.hours
            noise = NoiseRules(keys.epsilon, sensitivity, hours, len(day), secret("noise", name))
        return Protection(self._masked(name), mask_keys, noise)

    def _masked(self, parent: str) -> tuple[str, ...]:
        """A DSO needs to know each bus, and one child is its own total."""
        children = (
            self.children(parent) if self.keys.masked_sums and parent in self.tree.nodes else []
        )
        return tuple(children) if len(children) > 1 else ()


def check_protections(keys: Protections, method: str) -> None:
    if method == MONOLITHIC and keys.present:
        raise InputError("protections are on, but under the monolithic scheme all is disclosed.")
    if keys.masked_sums and method not in ("inner", "exact"):
        raise InputError(
            f'protections.masked_sums needs the method "inner" or "exact": under "{method}" a '
            "parent must know each child's bounds to split an order."
        )


def _devices(node: Node) -> int:
    appliances = len(node.appliances[0]) + len(node.appliances[1]) if node.appliances else 0
    return appliances + sum(fleet.devices for fleet in node.fleets)
