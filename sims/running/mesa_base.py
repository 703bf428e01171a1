"""Mesa's classes, without the side effects of Mesa 3.3. All other modules take them from here."""

from typing import Any

from flexcosim.sims.start_method import keeping_start_method

with keeping_start_method():
    import mesa

DataCollector, Model = mesa.DataCollector, mesa.Model


class Agent(mesa.Agent):  # type: ignore[misc]
    """An agent that registers itself with its model.

    In Mesa 3.3 the base's constructor enters the model in a global table, which never frees it.
    """

    def __init__(self, model: Any) -> None:
        self.model, self.unique_id, self.pos = model, len(model.agents) + 1, None
        model.register_agent(self)
