"""Shared by the tests and by the examples in docstrings."""

import contextlib
import gc
import os

import pytest
import torch

with contextlib.suppress(ImportError):  # the tests of a GPU run without it
    import hypothesis

    hypothesis.settings.register_profile(
        "quick", max_examples=25, deadline=None, derandomize=True, database=None
    )
    hypothesis.settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers, and what they start, have a core each
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def double():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def device(request):
    """What the host is compared with."""
    name = request.config.getoption("device")
    if name != "cpu" and not torch.cuda.is_available():
        pytest.skip("needs a CUDA GPU")
    return name


def pytest_collection_finish():
    """Or the collector walks the millions of objects of the imported libraries again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_addoption(parser):
    parser.addoption("--device", default="cuda", help="cpu tries the tests of a GPU without one")
