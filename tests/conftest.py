import json
import os

import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from benchmarks.cases import REFERENCE
from sklearn_pigp import PhysicsInformedGPRegressor, SparsePIGPRegressor

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    """The results in reference.json. Tests that read the data beside it ask for this too."""
    file = REFERENCE / "reference.json"
    if not file.exists():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("The reference data are absent. Set PIGP_REFERENCE_DIR to the folder that holds them.")
    return json.loads(file.read_text())


@pytest.fixture(
    scope="session",
    params=[PhysicsInformedGPRegressor, SparsePIGPRegressor],
    ids=["exact", "sparse"],
)
def estimator(request):
    return request.param


@pytest.fixture(scope="session")
def reference_ode(reference):
    return json.loads((REFERENCE / "reference_ode.json").read_text())


@pytest.fixture
def rng(request):
    return np.random.default_rng(request.param)
