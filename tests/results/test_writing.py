"""Writing over a file that is already there."""

import os
import stat
import sys

import pytest

import fastpost as fp
from tests.common import OU, python, unwarned

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it needs modes and limits")


def test_a_full_disk_leaves_the_old_file_whole(tmp_path):
    script = """
        import argparse, errno, pathlib, resource, warnings
        import fastpost as fp
        from fastpost.frontends.cli.saving import saver
        from tests.common import OU

        warnings.simplefilter("ignore", fp.AccuracyWarning)
        run = {"x0": 0, "h": 0.1, "seed": 0}
        samples = fp.sample(OU, steps=9000, checkpoint="run", **run)
        counts = fp.histogram(OU, steps=9, range=(-9, 9), **run)
        writers = {f"a.{kind}": samples.save for kind in ("nc", "npz", "csv")}
        writers["table.csv"] = counts.to_csv
        for name in ("a.png", "a.pdf", "a.svg"):
            save = saver(argparse.Namespace(out=None, plot=name))
            writers[name] = lambda _, save=save: save(counts)
        for name, write in writers.items():
            write(name)
        before = {path: path.read_bytes() for path in pathlib.Path().iterdir()}

        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
        for name, write in writers.items():
            try:
                write(name)
            except OSError as error:
                print(error.errno == errno.EFBIG and error.filename == name)
        with warnings.catch_warnings(record=True) as caught:
            fp.sample(OU, steps=9900, checkpoint="run", **run)
        print("could not be written" in str(caught[0].message))
        print(before == {path: path.read_bytes() for path in pathlib.Path().iterdir()})
    """
    assert python(script, cwd=tmp_path).split() == ["True"] * 9


@unwarned
@pytest.mark.parametrize("mode", [0o600, 0o664], ids=oct)
@pytest.mark.parametrize("name", ["a.npz", "a.nc", "a.csv", "checkpoint"])
def test_a_file_keeps_its_mode_and_its_links(tmp_path, name, mode):
    def write(path, steps):
        checkpoint = path if name == "checkpoint" else None
        samples = fp.sample(OU, x0=0, h=0.1, steps=steps, seed=0, checkpoint=checkpoint)
        checkpoint or samples.save(path)

    file, link = tmp_path / name, tmp_path / f"link-{name}"
    write(file, 5)
    (tmp_path / "plain").touch()
    assert file.stat().st_mode == (tmp_path / "plain").stat().st_mode
    file.chmod(mode)
    os.symlink(name, link)
    before = file.read_bytes()
    write(link, 9)
    assert link.is_symlink() and file.read_bytes() != before
    assert stat.S_IMODE(file.stat().st_mode) == mode
