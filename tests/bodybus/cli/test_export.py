import pytest
from typer.testing import CliRunner

from bodybus.cli.main import build
from schemas.errors import Conflict, Invalid, Unknown
from tests.support.exports import awkward, read_xdf


def export(*arguments, **options):
    return CliRunner().invoke(build(), ["export", *map(str, arguments)], catch_exceptions=False, **options)


def test_a_name_or_id_is_exported_with_progress_and_notes_and_never_over_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr("bodybus.cli.terminal._QUIET_S", 0)
    (tmp_path / "recordings").mkdir()
    awkward(tmp_path / "recordings" / "ride-1-20260301-190507.mcap")
    arguments = ["ride-1", "--format", "xdf", "--out", tmp_path / "ride.xdf", "--data-dir", tmp_path]
    done = export(*arguments)
    assert (done.exit_code, done.stdout) == (0, f"Wrote {tmp_path / 'ride.xdf'}\n")
    assert "Exporting ride-1-20260301-190507.mcap: " in done.stderr
    assert "Note: head-1/exg goes on as s01_head-1_exg_part2" in done.stderr
    assert "s01/head-1/exg" in read_xdf(tmp_path / "ride.xdf")[0]
    with pytest.raises(Conflict, match="--overwrite"):
        export(*arguments)
    assert export("ride-1-20260301-190507", *arguments[1:], "--overwrite").exit_code == 0
    with pytest.raises(Unknown, match="nor the id or name"):
        export("ride-2", *arguments[1:])


def test_bad_input_is_named_and_leaves_nothing(tmp_path):
    (path := tmp_path / "notes.mcap").write_text("not a recording")
    with pytest.raises(Invalid, match="not a bodybus recording"):
        export(path, "--format", "bids", "--out", tmp_path / "out")
    assert export(path, "--format", "mat", "--out", tmp_path / "out").exit_code == 2
    assert list(tmp_path.iterdir()) == [path]
