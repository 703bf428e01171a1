"""The aggregation methods, by name."""

from flexcosim.agents.aggregation.methods.method import Method, Monolithic
from flexcosim.agents.aggregation.methods.profiles import Exact, Inner
from flexcosim.agents.aggregation.methods.virtual_batteries import Grouped, Summed
from flexcosim.agents.plugins import Registry

MONOLITHIC = "monolithic"
METHODS = Registry[type[Method]](
    "methods",
    {"summed": Summed, "grouped": Grouped, "inner": Inner, "exact": Exact, MONOLITHIC: Monolithic},
    Method,
)
