import gc
import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# A worker for each core leaves none idle, so a thread that spins as it waits only slows the others.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
gc.set_threshold(100_000, 20, 100)  # The compiler makes millions of objects that live on.


@pytest.fixture(scope="session", autouse=True)
def environment(tmp_path_factory):
    """A cache that starts empty and that the workers share, and this checkout for subprocesses."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["FASTPOST_CACHE_DIR"] = str(shared / "cache")
    os.environ["PYTHONPATH"] = str(Path(__file__).parent.parent)
    os.environ["MPLBACKEND"] = "Agg"
    # A shell starts `pytest &` with SIGINT ignored, and then Python sets no handler of its own.
    signal.signal(signal.SIGINT, signal.default_int_handler)
