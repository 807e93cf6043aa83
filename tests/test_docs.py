"""The docs' examples print what they show, their links lead somewhere, and help() is whole."""

import configparser
import inspect
import math
import re
from decimal import Decimal
from pathlib import Path

import pytest

import fastpost as fp
from fastpost.sampling.runs.keywords import Options
from tests.released.record import arguments, public
from tools.write_outputs import PAGES, ROOT, examples, printed

NUMBER = re.compile(r"[-+]?\d+(?:,\d{3})*\.?\d*(?:e[-+]?\d+)?")
# An example that tunes, or that uses a tuning. Its choices depend on how BLAS and NumPy round.
TUNED = re.compile(r"\b(estimate|tune|fp\.free_energy)\(|\btuning\b|\bumbrella=")
# What stands before or after a number that tuning chooses, or that measures an error.
CHOICE_BEFORE = re.compile(
    r"(±|stderr|noise|bias|unseen|h=|persistence=|scales from|from \S+ to) ?$"
)
CHOICE_AFTER = re.compile(r" steps")
SECONDS_AFTER = re.compile(r" s[),]")
ERROR_AFTER = re.compile(rf" ± ({NUMBER.pattern})")
PUBLIC = {
    name: value
    for name, value in public().items()
    if inspect.isclass(value) or inspect.isroutine(value) or isinstance(value, property)
}


def each(pages):
    return pytest.mark.parametrize("page", list(pages), ids=lambda page: page.name)


def value_of(number):
    return float(number.replace(",", ""))


def leeway(number):
    """How far a number that a tuned example shows may move, if tuning chooses otherwise.

    Two means may differ by the sum of their 95% bounds. Other results are shown to about the
    digits that their tolerance gives, which is 1% or less. No result may move by over 10%.
    """
    before, after = number.string[: number.start()], number.string[number.end() :]
    size = abs(value_of(number[0]))
    if SECONDS_AFTER.match(after):  # The times that `explain()` prints may be any.
        return math.inf
    if before.endswith("unseen "):  # It falls exponentially with the length, and is tiny here.
        return 100 * size
    if CHOICE_BEFORE.search(before) or CHOICE_AFTER.match(after):
        return 0.1 * size
    if error := ERROR_AFTER.match(after):
        return min(2 * value_of(error[1]), 0.1 * size)
    digit = 10.0 ** Decimal(number[0].replace(",", "")).as_tuple().exponent
    return min(max(1.001 * digit, 0.01 * size), 10 * digit, 0.1 * size)


def assert_shown(code, shown, text):
    """A seeded run gives the same path on any processor, so without tuning no digit may change."""
    if not TUNED.search(code):
        assert text == shown
        return
    assert NUMBER.sub(" # ", text).split() == NUMBER.sub(" # ", shown).split(), text
    for found, number in zip(NUMBER.findall(text), NUMBER.finditer(shown), strict=True):
        distance = abs(value_of(found) - value_of(number[0]))
        assert distance <= leeway(number), f"{found} in place of {number[0]}, in:\n{text}"


@each(filter(examples, PAGES))
def test_examples_print_what_is_shown(page, tmp_path):
    """tools/write_outputs.py updates a page."""
    texts = printed(page, tmp_path)
    assert any(texts)
    for example, text in zip(examples(page), texts, strict=True):
        assert_shown(example["code"], example["shown"] or "", text)


@pytest.mark.parametrize(
    ("code", "shown", "near", "far"),
    [
        ("fp.time_average(V)", "0.8276 ± 0.0032", "0.8276 ± 0.0032", "0.8277 ± 0.0032"),
        ("fp.estimate(V)", "1.0417 ± 0.0010", "1.0430 ± 0.00095", "1.0440 ± 0.0010"),
        ("fp.estimate(V)", "h=0.0163, 3,364 steps", "h=0.017, 3,200 steps", "h=0.02, 3,364 steps"),
        ("fp.sample(V, **tuning)", "mean 5000.000", "mean 4999.995", "mean 5000.100"),
        ("fp.tune(V)", "0.27 True", "0.28 True", "0.29 True"),
        ("fp.tune(V)", "0.27 True", "0.26 True", "0.27 False"),
    ],
)
def test_what_an_example_may_print(code, shown, near, far):
    assert_shown(code, shown, near)
    with pytest.raises(AssertionError):
        assert_shown(code, shown, far)


def anchors(page):
    titles = re.findall(r"(?m)^#+ (.*)", page.read_text("utf-8"))
    return [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


@each(PAGES)
def test_links(page):
    for file, anchor in re.findall(r"\]\(([^)#\s]*)#?([^)\s]*)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), anchor


@each(PAGES)
def test_source_files_that_are_named_exist(page):
    for name in re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", page.read_text("utf-8")):
        if name.endswith((".py", "/")):
            assert (ROOT / name).exists() or (ROOT / "fastpost" / name).exists(), name


def described(value):
    return set(re.findall(r"(?m)^    \**(\w+)(?: \(.*\))?: \S", inspect.getdoc(value)))


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_documented(name):
    value = PUBLIC[name]
    assert inspect.getdoc(value)
    assert {argument[0] for argument in arguments(value)} - {"self"} <= described(value)


@pytest.mark.parametrize("run", [fp.ensemble_average, fp.sample, fp.histogram])
def test_the_keywords_of_a_run_are_documented(run):
    assert set(Options.__annotations__) <= described(fp.time_average)
    assert all(f"`{keyword}`" in run.__doc__ for keyword in Options.__annotations__)


def test_an_install_has_every_package():
    """An editable install would hide one that setup.cfg lacks."""
    root, config = Path(__file__).parent.parent, configparser.ConfigParser()
    config.read(root / "setup.cfg", "utf-8")
    found = {".".join(p.parent.relative_to(root).parts) for p in root.glob("fastpost/**/*.py")}
    assert set(config["options"]["packages"].split()) == found | {"fastpost.potentials"}
