import pytest


def pytest_collection_modifyitems(items):
    for item in items:
        item.add_marker(pytest.mark.filterwarnings("ignore::fastpost.AccuracyWarning"))


@pytest.fixture
def record(benchmark):
    """Runs a function that gives named figures, and keeps them for the report."""

    def run(measure):
        benchmark.extra_info.update(benchmark.pedantic(measure, rounds=1))
        return benchmark.extra_info

    return run
