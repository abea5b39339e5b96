import pytest

import semiq as sq
from semiq.kernels import _backend, reference

KERNELS = [
    name for name, value in vars(reference).items() if callable(value) and not name.startswith("_")
]


def pytest_addoption(parser):
    help = "how many random models test_errors_hold.py tries"
    parser.addoption("--models", type=int, default=200, help=help)


class Backend:
    """The backend under test, and the names of the kernels that it has run."""

    def __init__(self, name):
        self.name = name
        self.ran = set()


def _spy(kernel, name, calls):
    def spy(*args, **kwargs):
        calls.add(name)
        return kernel(*args, **kwargs)

    return spy


def _watch(monkeypatch, module, calls):
    for name in KERNELS:
        monkeypatch.setattr(module, name, _spy(getattr(module, name), name, calls))


@pytest.fixture(params=["native", "numpy"])
def backend(request, monkeypatch):
    """Run a test on each backend, and fail it if a kernel of the other one runs."""
    modules = {"native": _backend._native, "numpy": reference}
    if modules[request.param] is None:
        pytest.skip("semiq was installed without a compiler")
    watched, strays = Backend(request.param), set()
    for name, module in modules.items():
        if module is not None:
            _watch(monkeypatch, module, watched.ran if name == request.param else strays)
    with sq.backend(request.param):
        assert _backend.active() is modules[request.param]
        yield watched
    assert not strays
