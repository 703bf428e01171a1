"""The bridges to HiGHS, PIQP and Clarabel, and their errors. Each keeps its instance."""

from flexcosim.protocols.bus import AgentError


class SolveError(AgentError):
    """A problem was not solved. `Solver` adds whose problem it was."""


class Infeasible(SolveError):
    pass


class Stalled(SolveError):
    """Rounding kept a solver from its tolerance."""
