import numpy as np
import pytest


@pytest.fixture(autouse=True)
def quiet_arithmetic():
    """The direct method computes with infinite bounds, as the public functions let it."""
    with np.errstate(all="ignore"):
        yield
