"""The docs' examples print what they show, their links lead somewhere, and help() is whole."""

import inspect
import re

import pytest

import fastpost as fp
from fastpost.sampling.runs.keywords import Options
from tests.released.record import arguments, public
from tools.write_outputs import PAGES, ROOT, examples, printed

NUMBER = re.compile(r"[-+]?\d+(?:,\d{3})*\.?\d*(?:e[-+]?\d+)?")
PUBLIC = {
    name: value
    for name, value in public().items()
    if inspect.isclass(value) or inspect.isroutine(value) or isinstance(value, property)
}


def each(pages):
    return pytest.mark.parametrize("page", list(pages), ids=lambda page: page.name)


def words_and_numbers(text):
    numbers = [float(number.replace(",", "")) for number in NUMBER.findall(text)]
    return NUMBER.sub(" # ", text).split(), numbers


@each(filter(examples, PAGES))
def test_examples_print_what_is_shown(page, tmp_path):
    """The same words, and numbers within 10%. tools/write_outputs.py updates a page."""
    texts = printed(page, tmp_path)
    assert any(texts)
    for example, text in zip(examples(page), texts, strict=True):
        words, numbers = words_and_numbers(example["shown"] or "")
        assert words_and_numbers(text) == (words, pytest.approx(numbers, rel=0.1)), text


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
