import numpy as np
import pytest
from captures import REQUIRED, SIZES, Cli
from threadpoolctl import threadpool_limits


def pytest_collection_modifyitems(items):
    """By far the longest file starts first. Near the end, it would run on while the other test process is idle."""
    items.sort(key=lambda item: item.path.name != "test_measured.py")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """The test workers already fill the cores."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.toml").write_text(REQUIRED + SIZES)
    return Cli(capsys)
