import pytest

from flexcosim.sims.extending import REGISTRIES


@pytest.fixture(autouse=True)
def _no_plugin_outlives_its_test():
    yield
    for registry in REGISTRIES.values():
        registry.registered.clear()
