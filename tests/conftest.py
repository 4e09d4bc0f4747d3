import hypothesis
import pytest
import torch

from torch_gradpush import site

torch.set_num_threads(1)
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _close_sites():
    yield
    for mixer in [*site._OPEN]:
        del site._OPEN[mixer]
        mixer.close()
