"""The bridges to HiGHS, PIQP and Clarabel, and their errors. Each keeps its instance."""

from flexcosim.protocols.bus import AgentError


class SolveError(AgentError):
    """A problem was not solved. `Solver` adds whose problem it was."""


class Infeasible(SolveError):
    """No solution keeps all limits."""


class Unbounded(SolveError):
    """The cost can fall without end, as a check apart from the failed solve has shown."""


class Stalled(SolveError):
    """Rounding kept a solver from its tolerance."""
