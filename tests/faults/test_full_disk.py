"""`bodybus up` on a real disk that fills up."""

import errno

import numpy as np
import pytest

from tests.faults import oracle
from tests.faults.numbered import Board
from tests.faults.site import HTTP_PORT, Site
from tests.support.network import small_disk
from tests.support.processes import answer

APART = Board("apart", "wedaq", "local", 8081, 1000)
BESIDE = Board("beside", "wedaq", "local", 8082, 1000)


def fill(path):
    with path.open("wb", buffering=0) as file, pytest.raises(OSError, match="No space") as caught:
        for _ in range(1000):
            file.write(bytes(1 << 20))
    assert caught.value.errno == errno.ENOSPC


def test_a_full_disk_raises_an_alert_harms_nothing_lets_a_stop_through_and_is_recovered_from(tmp_path):
    """One board's spool is on another disk, as on another machine. The other's is on the one that fills."""
    with Site(tmp_path, (APART, BESIDE)) as site, small_disk(tmp_path / "disk", 16) as (mounts, disk):
        (site.data / "spools/apart").mkdir(parents=True)
        (disk / "spools").mkdir()
        (disk / "spools/apart").symlink_to(site.data / "spools/apart")
        site.data = disk
        study = site.write_study(site.box_table("local"))
        options = ("--port", HTTP_PORT, "--broker-port", 0, "--data-dir", tmp_path / "disk")
        site.start("gateway", "up", study, *options, prefix=mounts.prefix)

        def recorded(board):
            return site.details()["integrity"]["streams"].get(f"{board.name}/exg", {}).get("received", 0)

        def alerts():
            return [alert for alert in answer(site.api, "/alerts") if alert["kind"] == "disk"]

        site.record()
        site.wait(lambda: recorded(APART) and recorded(BESIDE), "both are recorded")
        assert site.post("/stimulators/box/arm", {"for_s": 300})["armed"]
        written, rows = site.file.read_bytes(), site.rows(APART)

        fill(disk / "filler")
        assert "No space left" in site.wait(alerts, "an alert")[0]["detail"]
        assert "No space left" in site.details()["error"]
        assert site.post("/stop")["stopped"] == ["box"]
        assert not answer(site.api, "/stimulators/box")["armed"]
        site.post(f"{site.recording}/markers", {"label": "while full"})
        assert site.api.post("/recordings", json={"name": "another"}).status_code == 503
        spooled = site.keeper.size("apart")
        site.wait(lambda: site.keeper.size("apart") > spooled + 200_000, "seconds of samples are owed")
        assert site.file.read_bytes().startswith(written)
        assert np.array_equal(site.rows(APART).counts[: len(rows.counts)], rows.counts)

        (disk / "filler").unlink()
        site.wait(lambda: site.details()["error"] is None, "the recording resumes")
        streams = site.finish(unwatched=["beside"])

        assert oracle.check_file(site.file) == ["while full"]
        site.check_logs()
        for stream in streams.values():
            assert stream.report["resent"] > 0
            assert "spool" not in stream.report["lost_by_place"]
