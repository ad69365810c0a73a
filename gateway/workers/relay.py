"""Readings as a worker passes them to the gateway. No I/O."""

from dataclasses import replace

import numpy as np

from biosignals.detectors.base import Event, Output
from biosignals.loops.features import Reading
from schemas.base import Json
from schemas.rules import FeatureSpec
from schemas.streams import Block


def last_sample(block: Block) -> Block:
    """Enough of a block to time a reading by."""
    if block.offsets_s is not None:
        return block
    return replace(block, index=block.end - 1, counts=block.counts[-1:], time_ns=block.last_ns, gap=None)


def pack_reading(reading: Reading, whole: bool) -> Json:
    """Unless `whole`, a feature with a value for each sample gives only its last."""
    output = reading.output
    kept = slice(-1, None) if not whole and len(output.values) >= len(reading.block) else slice(None)
    return {
        "feature": reading.spec.name,
        "origin": reading.origin,
        "after_gap": reading.after_gap,
        "delay_s": reading.delay_s,
        "events": [[float(event.position), event.label, event.details] for event in output.events],
        "positions": output.positions[kept].tolist(),
        "values": output.values[kept].tolist(),
        "extras": {name: series[kept].tolist() for name, series in output.extras.items()},
    }


def unpack_reading(packed: Json, spec: FeatureSpec, block: Block) -> Reading:
    output = Output(
        [Event(*event) for event in packed["events"]],
        np.array(packed["positions"], np.float64),
        np.array(packed["values"], np.float64),
        {name: np.array(series, np.float64) for name, series in packed["extras"].items()},
    )
    return Reading(spec, output, block, packed["origin"], packed["after_gap"], packed["delay_s"])
