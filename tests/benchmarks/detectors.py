"""Every detector's figures beside its peers': `python -m tests.benchmarks.detectors [SECTION]…`."""

import argparse
import time
import warnings

import mne
import neurokit2
import numpy as np
import sleepecg

from biosignals.compressed import MEASUREMENT_COUNTS, N
from biosignals.detectors.registry import make_detector
from tests.support import detector_signals as signals
from tests.support import needs
from tests.support.detecting import (
    alpha_recordings,
    compressed_snr_db,
    detect,
    ecg_variants,
    event_times,
    f1,
    load,
    names,
    reference,
    run,
    score,
    score_onsets,
)

EARS = ("EEG TP9", "EEG TP10")
TRIALS = 200
#: Epochs, the correlation's threshold, and the sensitivity that the earbud paper reports with them.
EARBUD_PAPER = ((50, 0.2, "0.80 / 0.80"), (120, 0.25, "0.90 / 0.90"), (170, 0.3, "0.95 / not stated"))
#: One epoch's noise, from the paper's 300 nV peak to peak in an average of 500.
EARBUD_NOISE_UV = 0.3 / 5 * 500**0.5


def table(title, *columns):
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")


def row(*cells):
    print(f"| {' | '.join(f'{c:.3f}' if isinstance(c, float) else str(c) for c in cells)} |", flush=True)


def short(name):
    return name.split("/")[1].rsplit(".", 1)[0]


def raw_of(recording):
    info = mne.create_info(recording.samples.shape[1], recording.rate_hz, "eeg")
    return mne.io.RawArray(recording.samples.T * 1e-6, info)


def beats():
    def neurokit(wave, rate_hz):
        return neurokit2.ecg_peaks(neurokit2.ecg_clean(wave, rate_hz), rate_hz)[1]["ECG_R_Peaks"] / rate_hz

    finders = (
        lambda wave, rate_hz: event_times(run("beats", wave, rate_hz, "mV")[0], rate_hz),
        neurokit,
        lambda wave, rate_hz: sleepecg.detect_heartbeats(wave, rate_hz) / rate_hz,
    )
    title = "Beats: pooled F1 at ±150 ms. Ours was fitted on these people; see `fit_beats --held-out`"
    table(title, "Records", "Played", "Ours", "NeuroKit2", "sleepecg", "Target")
    for source, target in (("mitdb", 0.985), ("nstdb", 0.93)):
        totals = {}
        for name in names(f"ecg/{source}_*"):
            for variant, (wave, rate_hz, truth) in ecg_variants(name).items():
                counts = np.array([score(find(wave, int(rate_hz)), truth, 0.15) for find in finders])
                totals[variant] = totals.get(variant, 0) + counts
        for variant, counts in totals.items():
            row(source, variant, *map(f1, counts), target)


def cost():
    table("Beats, live", "Record", "Block, samples", "Delay: median, 95%, most (s)", "CPU a block (µs)")
    for name in ("ecg/mitdb_100.edf", "ecg/nstdb_118e06_480s.edf"):
        recording = load(name)
        for size in (3, 18, 36):
            detector, delays = make_detector("beats", {}, recording.rate_hz, ["mV"]), []
            blocks, began = list(recording.samples.reshape(-1, size, 1)), time.process_time()
            for block in blocks:
                delays += [detector.position - event.position for event in detector.process(block).events]
            spent_us = 1e6 * (time.process_time() - began) / len(blocks)
            delays_s = np.percentile(delays, [50, 95, 100]) / recording.rate_hz
            row(short(name), size, ", ".join(f"{delay:.2f}" for delay in delays_s), round(spent_us))


def emg():
    table(
        "EMG (model-labelled): contractions found / false onsets", "Record", "Labelled", "Ours", "NeuroKit2"
    )
    cases = [(name, 0, "contraction") for name in names("emg/*")]
    for name, channel, label in [*cases, ("eog/openbci_blinks_jaw_alpha.bdf", "EEG ch3", "jaw_clench")]:
        recording = load(name, (channel,))
        peer = neurokit2.emg_process(recording.samples[:, 0], int(recording.rate_hz))[1]["EMG_Onsets"]
        cells = []
        for onsets in (detect("emg", recording, "onset"), np.array(peer) / recording.rate_hz):
            sure = [at for at in onsets if not any(a <= at <= b for a, b in recording.spans("uncertain"))]
            cells.append("{} / {}".format(*score_onsets(sure, recording.spans(label))))
        row(short(name), len(recording.spans(label)), *cells)


def alpha():
    table(
        "Alpha, eyes closed over open; MNE's as stored",
        "Record",
        "Ours",
        "MNE",
        "Ours, medians",
        "MNE, medians",
    )
    for name, recording, marks in alpha_recordings():
        ours, peer = (
            run("band_power", recording.samples, recording.rate_hz, marks=marks)[1],
            reference(name)["alpha"],
        )
        row(
            short(name), *(f"{one[key]:.2f}" for key in ("ratio", "ratio_of_medians") for one in (ours, peer))
        )


def eyes():
    def mne_blinks(recording):
        return mne.preprocessing.find_eog_events(raw_of(recording), ch_name="0")[:, 0] / recording.rate_hz

    table("Blinks (model-labelled): F1 at ±150 ms", "Record", "Ours", "MNE")
    for name in names("eog/*"):
        recording = load(name)
        both = (detect("blinks", recording), mne_blinks(recording))
        row(
            short(name),
            *(f1(score(at, recording.times("blink"), 0.15, recording.spans("uncertain"))) for at in both),
        )
    for name in names("eeg/eegmmidb_*"):
        recording = load(name)
        closed = type(recording)(
            recording.samples[round(60 * recording.rate_hz) :], recording.rate_hz, "uV", ()
        )
        row(
            f"{short(name)}: blinks in the minute with eyes closed",
            len(detect("blinks", closed)),
            len(mne_blinks(closed)),
        )
    table("Winks and eye movements, synthetic", "Detector", "Events", "F1")
    winks = [(at, "left") for at in signals.LEFT_WINKS] + [(at, "right") for at in signals.RIGHT_WINKS]
    for detector, wave, truth in (
        ("winks", signals.winking, winks),
        ("eye_moves", signals.looking, signals.LOOKS),
    ):
        output, _ = run(detector, wave(250), 250)
        counts = sum(
            score(event_times(output, 250, side), [at for at, label in truth if label == side], 0.1)
            for side in ("left", "right", "up", "down")
        )
        row(f"`{detector}`", len(truth), f1(counts))


def assr():
    table(
        "ASSR; MNE's as stored", "Record", "Tone, Hz", "Ours, dB", "MNE, dB", "p", "Control, dB", "Control p"
    )
    for name in names("evoked/muse_assr_*"):
        recording = load(name, EARS)
        conditions = run("assr", recording.samples, recording.rate_hz, marks=recording.labels)[1][
            "conditions"
        ]
        for hz in (40, 45):
            tone, peer = conditions[f"am_{hz}hz"], reference(name)[f"am_{hz}hz"][f"snr_db_at_{hz}hz"]
            control = tone["control"]
            cells = (
                f"{tone['snr_db']:.1f}",
                f"{peer:.1f}",
                f"{tone['p_value']:.0e}",
                f"{control['snr_db']:.1f}",
            )
            row(short(name), hz, *cells, control["p_value"])


def oddball():
    table("Oddball averages", "Record", "Tone", "Epochs: ours / MNE", "Largest difference, µV")
    for name in names("evoked/muse_oddball_*"):
        recording = load(name, EARS)
        conditions = run("evoked", recording.samples, recording.rate_hz, marks=recording.labels)[1][
            "conditions"
        ]
        raw = raw_of(recording).filter(1, 30)
        for label in ("standard", "target"):
            events = np.array([[round(at * recording.rate_hz), 0, 1] for at in recording.times(label)])
            epochs = mne.Epochs(raw, events, tmin=-0.1, tmax=0.8, reject={"eeg": 100e-6}, preload=True)
            difference = 1e6 * epochs.average().data.mean(axis=0) - conditions[label]["average"]
            row(
                short(name), label, f"{conditions[label]['epochs']} / {len(epochs)}", np.abs(difference).max()
            )


def hearing():
    """Slots of EEG are drawn at random for each trial, and the template is the shape that was added."""
    rate_hz, slot, rng = 256, 96, np.random.default_rng(0)
    pool = np.concatenate(
        [load(name, (ear,)).samples[:, 0] for name in names("evoked/muse_assr_*") for ear in EARS]
    )
    t = (np.arange(slot) - 26) / rate_hz
    shape = np.exp(-0.5 * ((t - 0.1) / 0.025) ** 2) * np.cos(2 * np.pi * 18 * (t - 0.1))
    filtered = run("filter", pool, rate_hz, low_hz=8, high_hz=48, notch_hz=60)[0].values
    rms = 1.4826 * np.median(np.abs(filtered))
    settings = {"low_hz": 8, "high_hz": 48, "end_ms": 270, "template": shape.tolist(), "min_epochs": 1000}

    def trial(scale, count, least, height):
        starts = slot * rng.choice(len(pool) // slot - 1, count, replace=False) + rng.integers(slot)
        wave = pool * scale
        wave[starts[:, None] + np.arange(slot)] += height * shape
        marks = [((start + 26) / rate_hz, 0, "click") for start in starts]
        _, summary = run(
            "evoked", wave, rate_hz, marks=marks, min_correlation=least, reject_uv=100 * scale, **settings
        )
        found = summary["conditions"]["click"]
        return found["correlation"] > least, found["detected"]

    title = f"A 300-500 nV response added to Muse EEG: sensitivity / specificity in {TRIALS} trials each"
    table(title, "Noise, µV RMS", "Epochs", "Correlation alone", "With the permutation test", "Earbud paper")
    for scale, words in ((1.0, "as recorded"), (EARBUD_NOISE_UV / rms, "scaled to the paper's")):
        for count, least, paper in EARBUD_PAPER:
            heard = np.mean(
                [trial(scale, count, least, rng.uniform(0.3, 0.5)) for _ in range(TRIALS)], axis=0
            )
            silent = 1 - np.mean([trial(scale, count, least, 0) for _ in range(TRIALS)], axis=0)
            row(
                f"{rms * scale:.1f}, {words}",
                count,
                *(f"{a:.2f} / {b:.2f}" for a, b in zip(heard, silent, strict=True)),
                paper,
            )


def spikes():
    table("Spikes: F1 at ±0.5 ms, target 0.95", "Signal", "F1")
    for name in names("spikes/*"):
        recording = load(name)
        counts = score(
            detect("spikes", recording), recording.times("spike"), 0.0005, recording.spans("uncertain")
        )
        row(f"{short(name)} (model-labelled)", f1(counts))
    for rate_hz in (10_000, 21_000):
        wave, trains = signals.two_units(rate_hz)
        found = event_times(run("spikes", wave, rate_hz)[0], rate_hz)
        row(f"two synthetic units at {rate_hz} Hz", f1(score(found, np.concatenate(trains), 0.0005)))


def compressed():
    table(
        "Compressed sensing: SNR in dB over the first 18 blocks",
        "Record",
        *(f"M = {m}" for m in MEASUREMENT_COUNTS),
    )
    chosen = (
        "ecg/mitdb_100.edf",
        "ecg/mitdb_208.edf",
        "eeg/eegmmidb_S001_open_closed.edf",
        "emg/plux_biceps_bursts.edf",
    )
    for name in (*chosen, *names("spikes/*")):
        wave = load(name).samples[: 18 * N, 0]
        row(short(name), *(f"{compressed_snr_db(wave, m):.1f}" for m in MEASUREMENT_COUNTS))


SECTIONS = {
    f.__name__: f for f in (beats, cost, emg, alpha, eyes, assr, oddball, hearing, spikes, compressed)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"no section {', '.join(sorted(unknown))}; the sections are {', '.join(SECTIONS)}")
    if not needs.DATA.is_dir():
        parser.error(f"needs the reference recordings: set BODYBUS_TEST_DATA (looked for {needs.DATA})")
    mne.set_log_level("ERROR")
    warnings.filterwarnings("ignore", module="neurokit2")
    for name in chosen:
        SECTIONS[name]()


if __name__ == "__main__":
    main()
