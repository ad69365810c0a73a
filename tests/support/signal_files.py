"""Small signal files for tests, and ways to read them back."""

import struct

import edfio
import numpy as np

from biosignals.files import open_file


def wave(count, channels=1, amplitude=100.0):
    """Values with three decimals, which text carries exactly."""
    phases = np.arange(count)[:, None] / (7.0 + np.arange(channels))
    return np.round(amplitude * np.sin(phases + 0.3), 3)


def values_of(stream):
    return np.concatenate([block.values for block in stream.blocks()])


def spans_of(stream):
    """Runs of consecutive indices, as (first, count)."""
    spans = []
    for block in stream.blocks():
        if spans and sum(spans[-1]) == block.index:
            spans[-1] = (spans[-1][0], spans[-1][1] + len(block.values))
        else:
            spans.append((block.index, len(block.values)))
    return spans


def open_text(folder, text, **options):
    path = folder / "table.csv"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return open_file(path, **options)


def table(header, *columns, separator=","):
    rows = (separator.join(map(str, row)) for row in zip(*columns, strict=True))
    return "".join(f"{line}\n" for line in [*([header] if header else []), *rows])


def write_edf(path, values, rate_hz, *, unit="uV", labels=None, annotations=None):
    is_bdf = path.suffix == ".bdf"
    signal, recording = (edfio.BdfSignal, edfio.Bdf) if is_bdf else (edfio.EdfSignal, edfio.Edf)
    labels = labels or [f"EEG C{number + 1}" for number in range(values.shape[1])]
    signals = [
        signal(column, rate_hz, label=label, physical_dimension=unit)
        for column, label in zip(values.T, labels, strict=True)
    ]
    notes = annotations and [edfio.EdfAnnotation(*annotation) for annotation in annotations]
    recording(signals, annotations=notes).write(path)
    return path


def xdf_bytes(*streams):
    """Each stream is (name, rate, stamps, values, clock offset). Values are texts or numbers."""

    def chunk(tag, content):
        return struct.pack("<BIH", 4, len(content) + 2, tag) + content

    parts = [b"XDF:", chunk(1, b"<info><version>1.0</version></info>")]
    for number, (name, rate_hz, stamps, values, offset) in enumerate(streams, 1):
        own, is_text = struct.pack("<I", number), isinstance(values[0], str)
        header = (
            f"<info><name>{name}</name><type>{'EEG' if rate_hz else 'Markers'}</type>"
            f"<channel_count>1</channel_count><nominal_srate>{rate_hz}</nominal_srate>"
            f"<channel_format>{'string' if is_text else 'double64'}</channel_format><desc><channels>"
            "<channel><label>Cz</label><unit>microvolts</unit></channel></channels></desc></info>"
        )
        parts.append(chunk(2, own + header.encode()))
        for start in range(0, len(stamps), 100):
            samples = [
                struct.pack("<Bd", 8, stamp)
                + (bytes([1, len(value)]) + value.encode() if is_text else struct.pack("<d", value))
                for stamp, value in zip(stamps[start : start + 100], values[start : start + 100], strict=True)
            ]
            parts.append(chunk(3, own + struct.pack("<BI", 4, len(samples)) + b"".join(samples)))
        parts.append(chunk(4, own + struct.pack("<dd", stamps[0], offset)))
        parts.append(chunk(6, own + b"<info></info>"))
    return b"".join(parts)
