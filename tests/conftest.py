import gc
import os
import re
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
# In workers and subprocesses, glibc keeps freed memory and uses huge pages, to save page faults.
MALLOC = {"hugetlb": 1, "mmap_threshold": 2**25, "trim_threshold": 2**28, "top_pad": 2**24}
os.environ.setdefault(
    "GLIBC_TUNABLES", ":".join(f"glibc.malloc.{name}={value}" for name, value in MALLOC.items())
)

# Slow cases that a sibling case, or bench/, nearly covers. They run only with --thorough.
THOROUGH = re.compile(
    r"test_style\[.*-6\]"
    r"|test_cli.py::test_paper"
    r"|test_a_dask_worker_is_killed_halfway\[sweep"
    r"|test_no_problem_of_the_catalogue_is_doubted\[lennard-jones-fluid"
    r"|test_nonlinear_problems\[spring"
    r"|test_post_thermal\[10"
    r"|test_post_thermal_on_the_stiff_valley\[100-"
    r"|test_it_meets_the_tolerance\[funnel"
    r"|test_a_free_energy_matches_quadrature\[an angle"
    r"|test_on_coordinates\[(ufuncs-looped|distributions-written)"
    r"|test_beside_data\[(ufuncs-written|distributions)"
    r"|test_edges_of_rules.py.*(looped|\[int-|data\[[1-3])"
    r"|test_ill_conditioned_data\[.*-40"
    r"|test_an_estimate_keeps_to_the_chances"
)
# These take none of the shortcuts of tests/shortcuts.py, but for having no forked helpers.
NO_SHORTCUTS = re.compile(r"tests/(compiler/simd/(?!test_cache)|released/|potentials/)")
# The longest tests come first, so that no worker is left alone with one at the end.
FIRST = re.compile(r"test_examples_print_what_is_shown")


def pytest_addoption(parser):
    parser.addoption(
        "--thorough", action="store_true", help="also run the slowest cases, and take no shortcuts"
    )


def pytest_configure(config):
    # Each worker then takes whole files, whose tests share kernels and fixtures, until one is idle.
    if config.getoption("dist", "no") == "load":
        config.option.dist = "worksteal"


def pytest_unconfigure():
    gc.freeze()  # Or pytest and Python would each search the whole heap for garbage as they exit.


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--thorough", False):
        config.hook.pytest_deselected(items=[i for i in items if THOROUGH.search(i.nodeid)])
        items[:] = [item for item in items if not THOROUGH.search(item.nodeid)]
    items.sort(key=lambda item: not FIRST.search(item.nodeid))


@pytest.fixture(autouse=True)
def shortcuts(request, environment):
    from tests import shortcuts

    with pytest.MonkeyPatch.context() as patch:
        if not request.config.getoption("--thorough", False):
            shortcuts.forbid_helpers(patch)
            if not NO_SHORTCUTS.search(request.node.nodeid):
                shortcuts.leave_values_unoptimised(patch)
                shortcuts.exit_quickly(patch)
        yield


@pytest.fixture(scope="session", autouse=True)
def environment(tmp_path_factory):
    """A cache that starts empty and that the workers share, and this checkout for subprocesses."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["FASTPOST_CACHE_DIR"] = str(shared / "cache")
    os.environ["PYTHONPATH"] = str(Path(__file__).parent.parent)
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Or each would compile all our modules.
    os.environ["MPLBACKEND"] = "Agg"
    # A shell starts `pytest &` with SIGINT ignored, and then Python sets no handler of its own.
    signal.signal(signal.SIGINT, signal.default_int_handler)
