import asyncio
import io
import zipfile

import numpy as np

from biosignals.recording.csv import stream_csv
from tests.support.bench import parse_csv, running
from tests.support.exports import exported, one, read_raw, read_xdf, texts
from tests.support.recordings import plain_bytes

STUDY = """
[[device]]
name = "chest-1"
kind = "wedaq"
emulate = true
subject = "heron"

[[device]]
name = "chest-2"
kind = "wedaq"
emulate = true
subject = "otter"
"""


async def test_f3_two_recordings_at_once_export_only_their_own_subject(tmp_path):
    async with running(tmp_path, STUDY) as bench:
        await bench.online()
        first, second = [await bench.record(name, subjects=[name]) for name in ("heron", "otter")]
        await bench.more_samples("chest-1", 50)
        marker = await bench.post(f"{first}/markers", {"label": "wingbeat"})
        await bench.post(f"{second}/phases", {"label": "swim"})
        await bench.more_samples("chest-2", 50)
        await asyncio.gather(*(bench.post(f"{each}/stop") for each in (first, second)))

        xdf, bids = await asyncio.gather(
            bench.http.get(f"{first}/export?format=xdf"),
            bench.http.get(f"{second}/export?format=bids"),
        )
        assert (
            "'xdf', 'edf', 'bids' or 'csv'" in (await bench.get(f"{first}/export?format=mat", 422))["detail"]
        )
        await bench.get("/recordings/none/export?format=xdf", 404)
        paths = [bench.file_of(each) for each in (first, second)]

    assert xdf.headers["content-disposition"] == f'attachment; filename="{paths[0].stem}.xdf"'
    _, rows = parse_csv(b"".join(stream_csv(paths[0], "chest-1", "exg")).decode())
    streams, _ = read_xdf(io.BytesIO(xdf.content))
    np.testing.assert_allclose(streams["heron/chest-1/exg"]["time_stamps"], rows[:, 0], atol=1e-6)
    np.testing.assert_allclose(streams["heron/chest-1/exg"]["time_series"], rows[:, 2:], atol=0.01)
    assert (texts(streams["markers"]), streams["markers"]["time_stamps"]) == (
        ["wingbeat"],
        [marker["time_s"]],
    )
    raw = read_raw(one(exported(paths[0], "edf")[0], "*exg.bdf"))
    np.testing.assert_allclose(
        raw.get_data().T[rows[:, 1].astype(int) - int(rows[0, 1])] * 1e6, rows[:, 2:], atol=0.01
    )
    assert not any(word in xdf.content + plain_bytes(paths[0]) for word in (b"otter", b"chest-2", b"swim"))

    assert bids.headers["content-type"] == "application/zip"
    with zipfile.ZipFile(io.BytesIO(bids.content)) as archive:
        everything = b"".join(name.encode() + archive.read(name) for name in archive.namelist())
    assert all(word in everything for word in (b"sub-otter", b"chest2exg_eeg.bdf", b"swim"))
    assert not any(word in everything + plain_bytes(paths[1]) for word in (b"heron", b"chest-1", b"wingbeat"))
