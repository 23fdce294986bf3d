import os

# The matrices are small, and test workers would only fight over the BLAS threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import pytest
from hypothesis import HealthCheck, settings

import pcrobust as pr

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def f16():
    return pr.plants.load("f16")


@pytest.fixture(params=["builtin", "cvxopt", "qics"])
def solver(request):
    return request.param
