"""Settings for the tests and for the examples in docstrings."""

import gc

import matplotlib
import matplotlib.pyplot as plt
import pytensor
import pytest

matplotlib.use("Agg")
# The tests build many small graphs. Recording where each node was made takes a tenth of their time,
# and so do the garbage collector's passes over the libraries' own objects.
pytensor.config.traceback__limit = 0
gc.set_threshold(50_000, 20, 20)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
