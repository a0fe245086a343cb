import numpy as np
import pytest
from matplotlib.figure import Figure


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="session")
def blobs():
    """Three far groups, of 30, 20 and 10 points."""
    centres = np.repeat([(0, 0), (6, 0), (0, 7)], (30, 20, 10), axis=0)
    return centres + np.random.default_rng(0).normal(0, 0.3, centres.shape)
