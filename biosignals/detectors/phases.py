"""Spectra gathered by phase, in bounded memory."""

import copy
from collections import deque

import numpy as np

from biosignals.detectors.base import Floats
from biosignals.detectors.marks import LATE_S, MOST_LABELS, Spans, same_label

_KEPT_SPECTRA = 512


class Spectra:
    """The mean of every spectrum, and an evenly thinned sample of them for the median."""

    def __init__(self) -> None:
        self.count = 0
        self._total: Floats | float = 0.0
        self._stride = 1
        self._kept: list[Floats] = []

    def add(self, spectrum: Floats) -> None:
        if self.count % self._stride == 0:
            self._kept.append(spectrum)
            if len(self._kept) == _KEPT_SPECTRA:
                self._kept, self._stride = self._kept[::2], 2 * self._stride
        self.count += 1
        self._total = self._total + spectrum

    def mean(self) -> Floats:
        return np.asarray(self._total / self.count)

    def median(self) -> Floats:
        return np.asarray(np.median(self._kept, axis=0))

    def copy(self) -> "Spectra":
        twin = copy.copy(self)
        twin._kept = list(self._kept)
        return twin


class Phases:
    """A window counts for each phase that holds it whole; under None if it touches none of `apart_from`."""

    def __init__(self, rate_hz: float, length: int, apart_from: tuple[str, ...]) -> None:
        self._spans = Spans(rate_hz)
        self._length = length
        self._late = LATE_S * rate_hz
        self._apart_from = apart_from
        self._waiting: deque[tuple[int, Floats]] = deque()
        self._settled: dict[str | None, Spectra] = {}

    def mark(self, position: float, label: str, duration_s: float) -> None:
        self._spans.add(position, same_label(label), duration_s)

    def add(self, start: int, spectrum: Floats) -> None:
        self._waiting.append((start, spectrum))
        while self._waiting[0][0] < start - self._late:
            self._file(self._settled, *self._waiting.popleft())
        self._spans.forget_before(self._waiting[0][0])

    def so_far(self) -> dict[str | None, Spectra]:
        phases = {label: spectra.copy() for label, spectra in self._settled.items()}
        for start, spectrum in self._waiting:
            self._file(phases, start, spectrum)
        return phases

    def _file(self, phases: dict[str | None, Spectra], start: int, spectrum: Floats) -> None:
        first, last = start + 0.5, start + self._length - 0.5
        spans = list(self._spans.touching(first, last))
        for label in dict.fromkeys(span.label for span in spans if span.start <= first and span.stop >= last):
            if label in phases or label in self._apart_from or len(phases) < MOST_LABELS:
                phases.setdefault(label, Spectra()).add(spectrum)
        if not any(span.label in self._apart_from for span in spans):
            phases.setdefault(None, Spectra()).add(spectrum)
