import hypothesis
import pytest
import torch

from torch_gradpush import site

torch.set_num_threads(1)
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = set()
    for item in items:
        if item.get_closest_marker("one_case_first") and not item.get_closest_marker("slow"):
            if item.function in seen:
                item.add_marker(pytest.mark.second_stage)
            seen.add(item.function)


@pytest.fixture(autouse=True)
def _close_sites():
    yield
    for mixer in [*site._OPEN]:
        del site._OPEN[mixer]
        mixer.close()
