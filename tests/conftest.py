import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings

import l2qp

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    phases=[Phase.explicit, Phase.generate],  # Most examples are seeds, which shrinking cannot make simpler.
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def ctrl_c_raises():
    """A background job inherits an ignored SIGINT, and Python then installs no handler for it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session")
def public_data():
    """The folder of public test problems."""
    folder = os.environ.get("L2QP_DATA")
    if not folder:
        pytest.skip("L2QP_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def small_family():
    return l2qp.families.mpc(4, 2, 10, count=130)


@pytest.fixture(scope="session")
def small_model(small_family):
    """Members 120 and up are unseen."""
    return l2qp.train(small_family[:120], steps=200)


@pytest.fixture(scope="session")
def control():
    return l2qp.families.mpc(6, 3, 10, count=100)


@pytest.fixture(scope="session")
def control_model(control):
    """It has a metric. Members 60 and up are unseen."""
    return l2qp.train(control[:60], steps=4, polish=False, backend="torch", max_iter=500)


@pytest.fixture
def general_loop(monkeypatch):
    """Sends every problem through the loop, and none to the working-set method."""
    monkeypatch.setattr("l2qp.solver.settings.Settings.allows_working_set", property(lambda _: False))


@pytest.fixture(params=["working set", "general loop"])
def either_path(request):
    if request.param == "general loop":
        request.getfixturevalue("general_loop")
