import signal

import jax
import pytest

import epijax as ej

ej.configure()
# A suite that is started in the background inherits an ignored Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def compilations():
    """A list that grows by one for each program that JAX compiles or fetches from its cache.

    Warm up, `clear()` it, run again, and assert that it is empty.
    """
    names = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each model's programs take about 100 MB, and would pile up over the suite."""
    yield
    jax.clear_caches()
