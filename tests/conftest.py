from contextlib import contextmanager

import pytest
from threadpoolctl import threadpool_limits

import semiq as sq
from kernel_jobs import BASIC_KERNELS, KERNELS
from semiq.kernels import _backend, reference


def pytest_addoption(parser):
    help = "how many random models test_errors_hold.py tries"
    parser.addoption("--models", type=int, default=200, help=help)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("slow_on_numpy") and item.callspec.params["backend"] == "numpy":
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread_a_worker(request):
    """Under `-n` every core has a worker, and threads that spin would only slow the others."""
    with threadpool_limits(1 if hasattr(request.config, "workerinput") else None, "blas"):
        yield


class Backend:
    """The backend under test, and the names of the kernels that it has run."""

    def __init__(self, name):
        self.name = name
        self.ran = set()

    @property
    def solved(self):
        """Those but the ones that any chain or law may run."""
        return self.ran - BASIC_KERNELS


def _spy(kernel, name, calls):
    def spy(*args, **kwargs):
        calls.add(name)
        return kernel(*args, **kwargs)

    return spy


def _watch(monkeypatch, module, calls):
    for name in KERNELS:
        monkeypatch.setattr(module, name, _spy(getattr(module, name), name, calls))


@contextmanager
def _watched(name):
    modules = {"native": _backend._native, "numpy": reference}
    if modules[name] is None:
        pytest.skip("semiq was installed without a compiler")
    watched, strays = Backend(name), set()
    with pytest.MonkeyPatch.context() as monkeypatch, sq.backend(name):
        for other, module in modules.items():
            if module is not None:
                _watch(monkeypatch, module, watched.ran if other == name else strays)
        assert _backend.active() is modules[name]
        yield watched
    assert not strays


@pytest.fixture
def on_backend():
    """`with on_backend(name) as backend`, for a test that compares the two."""
    return _watched


@pytest.fixture(params=["native", "numpy"])
def backend(request):
    """Run a test on each backend, and fail it if a kernel of the other one runs."""
    with _watched(request.param) as watched:
        yield watched
