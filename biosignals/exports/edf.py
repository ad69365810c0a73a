"""The EDF export: an EDF+ or BDF+ file for each device's stream, and beside it what its header lacks."""

from collections.abc import Callable, Iterator

from biosignals.exports.calibration import calibrate
from biosignals.exports.csv import event_files, sample_rows
from biosignals.exports.edf_file import EdfFile
from biosignals.exports.parts import Part, cut, long_pause, numbered, parts_of_tracks, rescaled
from biosignals.exports.source import Source
from biosignals.exports.survey import Survey
from biosignals.exports.text import File, Names, file_stem, json_file


def files(source: Source) -> Iterator[File]:
    parts, survey = fitted_parts(source, is_regular)
    names = Names("events", "phases", "recording", "log", "notes")
    for part in parts:
        stem = names.take(file_stem(part.name))
        if is_regular(part):
            file = EdfFile(source, part, survey)
            yield stem + file.suffix, file.pieces()
            yield f"{stem}.json", json_file(file.describe())
        else:
            source.note(f"{part.name} has no regular rate, which EDF needs, so it is in {stem}.csv.")
            yield f"{stem}.csv", sample_rows(source, part)
            yield f"{stem}.json", json_file(part.describe())
    yield from event_files(source)


def is_regular(part: Part) -> bool:
    return part.stream.rate_hz > 0


def fitted_parts(source: Source, as_edf: Callable[[Part], bool]) -> tuple[list[Part], Survey]:
    """Parts that one file each can hold, with a survey of those that will be EDF."""
    survey, parts = Survey(), []
    for whole in parts_of_tracks(source.recording.tracks):
        for part in cut(whole, long_pause):
            if not as_edf(part):
                parts.append(part)
                continue
            survey.read(source.batches(part))
            keeps_counts = all(each.counted for each in calibrate(part, survey)[1])
            parts += [part] if keeps_counts else cut(part, rescaled)
    parts = numbered(parts)
    source.note_cuts(parts, "a long pause, or a change of rate, channels or gain that one file cannot hold")
    return parts, survey
