"""Other cores compile a run's stages. They change no result, and leave nothing behind."""

import os
import sys

import pytest

import fastpost as fp
from tests.common import DOUBLE_WELL, python, unwarned

pytestmark = [unwarned, pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")]
RUN = {"x0": 1, "h": 0.1, "steps": 50, "seed": 0, "threads": 2}
SCRIPT = """
    import os, signal, threading, time, warnings, psutil, fastpost as fp
    from fastpost.compiler.simd import cache
    from tests.common import DOUBLE_WELL
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", fp.AccuracyWarning)
    parent, own, assemble = os.getpid(), [], cache.assemble

    def is_at_work(process):
        return process.status() != psutil.STATUS_ZOMBIE

    def watched(function, unroll):
        if os.getpid() != parent:
            print("from a helper", flush=True)
            IN_HELPER
        while os.getpid() == parent and any(map(is_at_work, psutil.Process().children())):
            time.sleep(0.02)  # So that a helper gets its turn, however busy the machine is.
        own.append(function)
        return assemble(function, unroll)

    cache.assemble = watched
    BEFORE
    x = fp.sample(DOUBLE_WELL, **RUN).final[0, 0]
    print(x, cache.compilations > len(own), len(psutil.Process().children()))
"""


@pytest.mark.parametrize(
    ("before", "in_helper", "helped"),
    [
        ("pass", "pass", True),
        ("pass", "os.kill(os.getpid(), signal.SIGKILL)", False),
        ("threading.Thread(target=time.sleep, args=[99], daemon=True).start()", "pass", False),
    ],
    ids=["helped", "a helper dies", "another thread runs"],
)
def test_helpers(tmp_path, before, in_helper, helped):
    script = SCRIPT.replace("BEFORE", before).replace("IN_HELPER", in_helper)
    env = {**os.environ, "FASTPOST_CACHE_DIR": "off", "TMPDIR": str(tmp_path)}
    expected = fp.sample(DOUBLE_WELL, **RUN).final[0, 0]
    assert python(script.replace("RUN", repr(RUN)), env=env) == f"{expected} {helped} 0\n"
    assert not list(tmp_path.iterdir())
