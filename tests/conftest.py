import gc
import os
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

import marreg

os.environ.setdefault("MPLBACKEND", "Agg")
gc.set_threshold(50_000)  # at the default of 700, collecting takes a tenth of the tests' time


def pytest_collection_finish():
    gc.freeze()  # the modules and the collected tests are never garbage


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The matrices are small, and the test processes already share the cores."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def air():
    return marreg.datasets.load_airquality()


@pytest.fixture
def reference_data():
    folder = os.environ.get("MARREG_REFERENCE_DATA")
    if not folder:
        pytest.skip("MARREG_REFERENCE_DATA is not set")
    return Path(folder)
