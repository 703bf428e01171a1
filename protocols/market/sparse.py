"""An optimisation problem as plain data, for the monolithic benchmark."""

import numpy as np

from flexcosim.protocols.wire import FloatField, IntField, Payload


class SparseProblem(Payload):
    """The fields of `flexcosim.agents.solving.problem.Problem`, with its matrix as triplets."""

    variables: dict[str, IntField]
    rows: dict[str, IntField]
    cost: FloatField
    curvature: FloatField
    lower: FloatField
    upper: FloatField
    row_lower: FloatField
    row_upper: FloatField
    entry_rows: IntField
    entry_columns: IntField
    entries: FloatField
    cones: IntField
    cone_weight: FloatField
    exclusive: IntField
    lazy: IntField = np.empty(0, np.int64)
