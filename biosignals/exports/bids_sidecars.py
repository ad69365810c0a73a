"""What a BIDS data set says about its files."""

from collections import Counter
from collections.abc import Iterator

from biosignals.exports.edf_file import EdfFile
from biosignals.exports.parts import Part
from schemas.base import Json

DATASET = {"BIDSVersion": "1.11.1", "DatasetType": "raw"}
README = """One recording, exported by bodybus. Its subjects were recorded together, and share a session.

eeg/ and emg/ hold each device's biopotentials, with events timed from that file's first sample.
beh/ holds the other streams, and events on the common clock: seconds from the recording's start.
Each sidecar's "Bodybus" key gives its file's start on that clock, and the nominal and true sample rates.
sourcedata/bodybus/ holds the integrity report, the log, and notes on what these files could not hold.
"""
PARTICIPANTS = {
    "age": {"Description": "Age", "Units": "year"},
    "sex": {"Description": "Sex", "Levels": {"female": "Female", "male": "Male", "other": "Other"}},
    "resting_bpm": {"Description": "Resting heart rate", "Units": "1/min"},
    "max_bpm": {"Description": "Maximum heart rate", "Units": "1/min"},
    "pseudonym": {"Description": "The subject's name in the recording"},
}
_COMMON_TIME = {"Description": "Time from the recording's start, on the common clock", "Units": "s"}
EVENTS = {
    "trial_type": {"Description": "The label of a marker or phase, or an outcome and the output's name"},
    "event_type": {
        "Description": "What kind of event it is",
        "Levels": {
            "marker": "A marker",
            "phase": "A phase of the protocol",
            "stimulation": "A train or trigger that was delivered, refused or unconfirmed",
            "gap": "Samples that were lost or never taken",
            "padding": "Filling after the last sample",
            "not_a_number": "Values that were not numbers",
            "damage": "A span in which the recording's file was damaged",
        },
    },
    "time_s": _COMMON_TIME,
    "origin": {"Description": "The device, or the device and stream, that it came from"},
    "details": {"Description": "Further fields, as JSON"},
}
TIMED_COLUMNS = {"time_s": _COMMON_TIME, "index": {"Description": "The sample's number in its stream"}}
RESERVED_KEYS = (
    *("SamplingFrequency", "StartTime", "PhysioType", "Columns", "TaskName", "Bodybus"),
    *("time_s", "index", "onset", "duration", "HED"),
)
_TYPES = {"eeg": "EEG", "ecg": "ECG", "emg": "EMG", "eog": "EOG", "temperature": "TEMP"}


def biopotential(file: EdfFile, datatype: str, task: str) -> Json:
    counts = Counter(_TYPES.get(channel.type, "MISC") for channel in file.part.stream.channels)
    own: Json = {"EEGReference": "n/a"}
    own |= {f"{kind}ChannelCount": counts[kind] for kind in ("EEG", "ECG", "EMG", "EOG", "MISC")}
    if datatype == "emg":
        own = {"EMGReference": "n/a", "EMGChannelCount": counts["EMG"], "EMGPlacementScheme": "Other"}
        own["EMGPlacementSchemeDescription"] = "Not recorded"
    return {
        "TaskName": task,
        "SamplingFrequency": file.rate_hz,
        "RecordingDuration": file.rows / file.rate_hz,
        "RecordingType": "continuous",
        "PowerLineFrequency": "n/a",
        "SoftwareFilters": "n/a",
        **own,
        "Bodybus": file.describe(),
    }


def channel_rows(file: EdfFile) -> Iterator[tuple[str, ...]]:
    for channel, label in zip(file.part.stream.channels, file.labels, strict=True):
        yield label, _TYPES.get(channel.type, "MISC"), channel.unit, channel.label


def table(part: Part, columns: list[str], task: str) -> Json:
    described = {
        column: {"Description": channel.label, "Units": channel.unit or "n/a"}
        for column, channel in zip(columns, part.stream.channels, strict=True)
    }
    return {"TaskName": task, **described, "Bodybus": part.describe()}
