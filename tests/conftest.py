import pytest

from flexcosim.agents.plugins import REGISTERED


@pytest.fixture(autouse=True)
def _no_plugin_outlives_its_test():
    yield
    REGISTERED.clear()
