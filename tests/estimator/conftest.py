import types

import pytest

from fastpost.sampling.engine import advance
from fastpost.support import clock


@pytest.fixture
def ticks(monkeypatch):
    """A fake clock, so that a time limit does not depend on the machine and takes little real time.

    Each piece of work takes `seconds`, and each step of a trajectory a microsecond more.
    """
    fake = types.SimpleNamespace(count=0, seconds=2**-10, steps=0)
    tick, run_chunk = clock.tick, advance.run_chunk

    def counted_tick():
        fake.count += 1
        tick()

    def counted_chunk(plan, rows, steps, *rest):
        fake.steps += len(rows) * len(steps)
        return run_chunk(plan, rows, steps, *rest)

    monkeypatch.setattr(clock, "tick", counted_tick)
    monkeypatch.setattr(advance, "run_chunk", counted_chunk)
    monkeypatch.setattr(clock, "now", lambda: fake.count * fake.seconds + 1e-6 * fake.steps)
    return fake
