import types

import pytest

from fastpost.support import clock


@pytest.fixture
def ticks(monkeypatch):
    """A fake clock, which counts pieces of work. A time limit then falls in the same place always."""
    fake, tick = types.SimpleNamespace(count=0, seconds=2**-7), clock.tick

    def counted():
        fake.count += 1
        tick()

    monkeypatch.setattr(clock, "tick", counted)
    monkeypatch.setattr(clock, "now", lambda: fake.count * fake.seconds)
    return fake
