"""Agents as actors on a real local Dask cluster."""

import pandas as pd
import pytest

import flexcosim
from flexcosim.sims.running.cluster import dask_client
from support import every_stage


@pytest.fixture(scope="module")
def cluster():
    with dask_client(workers=2) as client:
        yield {"engine": "dask", "scheduler": client.scheduler.address}


def test_actors_give_the_tables_of_one_process(cluster):
    scenario = every_stage(6) | {"protections": {"masked_sums": True}}
    scenario["faults"] = {"loss": 0.4, "measure_cost": False}
    scenario["faults"]["silences"] = [{"party": "left", "start": 5, "ptus": 1}]
    here, there = flexcosim.run(scenario), flexcosim.run(scenario, **cluster)
    assert there.summary == here.summary
    for name, table in here.tables.items():
        pd.testing.assert_frame_equal(there.tables[name], table, check_exact=True)


def test_an_actors_failure_is_reported_as_in_one_process(cluster):
    with pytest.raises(flexcosim.RunError, match=r"before PTU 1 .* the AC power flow of adn1"):
        flexcosim.run("jiang", overrides={"dsos.adn1.load_profile": 20}, **cluster)
