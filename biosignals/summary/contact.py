"""Judging channels from about a second of samples that may have holes."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from biosignals.quality import Verdict, assess
from schemas.streams import Block, Stream

#: A column of a stream, counted from 0, and the channel type to judge it as.
Probe = tuple[int, str]
#: The type of channel that each detector expects, whatever the channel's settings say.
DETECTOR_TYPES = {"beats": "ecg", "emg": "emg", "band_power": "eeg", "spectrum": "eeg", "motion": "accel"}
_LONGEST_S = 2.0


def judge(
    stream: Stream, indices: NDArray[Any], counts: NDArray[Any], probes: Sequence[Probe]
) -> list[Verdict]:
    """Holes are bridged by straight lines, because a splice would look like noise."""
    chosen = counts[:, [column for column, _ in probes]].astype(np.float64)
    if indices[-1] - indices[0] >= len(indices):
        every = np.arange(indices[0], indices[-1] + 1)
        chosen = np.column_stack([np.interp(every, indices, column) for column in chosen.T])
    return [quality.verdict for quality in assess(chosen, _probed(stream, tuple(probes)))]


def judge_blocks(blocks: Sequence[Block], probes: Sequence[Probe]) -> list[Verdict]:
    """The newest of some live blocks of one stream, back to where their indices start again."""
    kept, last = [blocks[-1]], blocks[-1]
    for block in list(blocks)[-2::-1]:
        if block.end > kept[-1].index or last.end - block.end > _LONGEST_S * last.stream.rate_hz:
            break
        kept.append(block)
    indices = np.concatenate([np.arange(block.index, block.end) for block in reversed(kept)])
    return judge(last.stream, indices, np.concatenate([block.counts for block in reversed(kept)]), probes)


@lru_cache(maxsize=1024)
def _probed(stream: Stream, probes: tuple[Probe, ...]) -> Stream:
    channels = tuple(stream.channels[column].model_copy(update={"type": kind}) for column, kind in probes)
    return Stream(rate_hz=stream.rate_hz, channels=channels, dtype=stream.dtype, bits=stream.bits)
