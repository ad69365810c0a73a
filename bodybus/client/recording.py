"""One recording on a gateway."""

from pathlib import Path
from typing import Literal, Self, cast
from urllib.parse import quote

from bodybus.client.connection import Connection, PathLike, route
from bodybus.client.shapes import Format, Json, Run, given


class Recording:
    """As a context manager it stops the recording on the way out, whatever happened inside."""

    def __init__(self, connection: Connection, recording_id: str) -> None:
        self.id = recording_id
        self._connection, self._path = connection, route("recordings", recording_id)

    def __repr__(self) -> str:
        return f"Recording({self.id!r})"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def details(self) -> Json:
        """With its `integrity` report: what each stream received and lost."""
        return dict(self._connection.call("GET", self._path))

    def mark(
        self,
        label: str,
        *,
        subject: str | None = None,
        duration_s: float | None = None,
        time_s: float | None = None,
        age_s: float | None = None,
    ) -> Json:
        """Now; or `time_s` after the start; or `age_s` ago."""
        body = given(label=label, subject=subject, duration_s=duration_s, time_s=time_s, age_s=age_s)
        return dict(self._connection.call("POST", f"{self._path}/markers", body))

    def phase(self, label: str, *, subject: str | None = None, cue: str | None = None) -> Json:
        """It lasts until the next."""
        body = given(label=label, subject=subject, cue=cue)
        return dict(self._connection.call("POST", f"{self._path}/phases", body))

    def start_protocol(self, protocol: str, *, subject: str | None = None) -> Run:
        body = given(name=protocol, subject=subject)
        return cast(Run, self._connection.call("POST", f"{self._path}/protocol", body))

    def steer_protocol(
        self, step: Literal["pause", "resume", "skip", "end"], *, subject: str | None = None
    ) -> Run:
        path = self._path + route("protocol", step)
        return cast(Run, self._connection.call("POST", path, given(subject=subject)))

    def runs(self) -> list[Run]:
        """Where the protocol stands for everybody, and for each subject who has their own."""
        return list(self._connection.call("GET", f"{self._path}/protocol"))

    def stop(self) -> Json:
        """Returns its details once the file is whole."""
        return dict(self._connection.call("POST", f"{self._path}/stop", slow=True))

    def summary(self) -> Json:
        """Figures by subject and phase, and across subjects."""
        return dict(self._connection.call("GET", f"{self._path}/summary", slow=True))

    def export(self, format: Format, out: PathLike) -> Path:
        """Download one `.xdf`, or a zip."""
        return self._connection.download(f"{self._path}/export?format={quote(format)}", out)

    def report(self, out: PathLike) -> Path:
        """Download one self-contained HTML page."""
        return self._connection.download(f"{self._path}/report", out)

    def csv(self, source: str, out: PathLike, *, reconstruct: bool = False) -> Path:
        """Download one stream, named as DEVICE/STREAM."""
        path = self._path + route("streams", *source.split("/", 1))
        return self._connection.download(path + ("/reconstructed.csv" if reconstruct else ".csv"), out)
