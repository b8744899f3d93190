import pytest

from epijax.runtime.kernels import target

_NARROWER = {128: "x86-64-v2", 256: "x86-64-v3"}


@pytest.fixture(params=[128, 256, 512], ids="{} bits".format)
def width(request, monkeypatch):
    """Compile as for a processor with vector registers of this many bits."""
    host, bits = target.host(), request.param
    if bits > host.bits:
        pytest.skip(f"this processor has {host.bits} bits")
    if bits < host.bits:
        older = host._replace(cpu=_NARROWER[bits], features="", bits=bits)
        monkeypatch.setattr(target, "host", lambda: older)
    return bits


@pytest.fixture
def no_fallback(monkeypatch):
    """Fail where XLA would run in place of a kernel."""
    monkeypatch.setattr("epijax.runtime.fused._unless_unsupported", lambda f, *args: f(*args))
