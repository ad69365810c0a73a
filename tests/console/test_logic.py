"""The console's arithmetic, run in the browser on known input."""

import json

import numpy as np
import scipy.signal

from gateway.api.console import _FOLDER as FOLDER
from schemas.rules import RuleSpec

TRAIN = {"stimulate": "stim-1", "amplitude_ua": 100, "width_us": 200}
RULES = [
    {"when": {"feature": "a", "above": 0, "hysteresis": 2, "phase": "go"}, "then": TRAIN, "cooldown_s": 1},
    {
        "when": {"any": [{"feature": "a", "event": "x"}, {"feature": "b", "below": -1}]},
        "then": {"marker": "m"},
    },
    {"when": {"feature": "a"}, "then": {"device": "d", "config": {"pins": None}}, "enabled": False},
    {"when": {"feature": "a"}, "then": {"publish": "lab/x", "payload": {"on": None}}, "max_count": 3},
    {
        "when": {"feature": "a", "value": "rr_ms"},
        "then": {**TRAIN, "map": {"to": "rate_hz", "input": [0, 1], "output": [10, 50], "every_s": 0.5}},
    },
]
# 100 pixels a second. A spike of one row at 0.5 s, then nothing from 1 s to 1.5 s. It scrolls in small steps.
DRAWING = """async () => {
  const [{ Rows }, { Ink }] = await Promise.all([import("./plots/rows.js"), import("./plots/ink.js")]);
  const rows = new Rows(1), ink = new Ink(rows, 200, 100, 2), scales = [{ centre: 0, half: 1 }];
  for (let block = 0; block < 20; block++) {
    const values = new Float32Array(100).fill(1, 0, block === 5 ? 1 : 0);
    const message = { values, rows: 100, time_ns: block * 1e8, step_s: 0.001, gap: block === 15 };
    if (block < 10 || block >= 15) rows.add(message);
    ink.paint((block + 1) / 10, scales);
  }
  return [...ink.canvas.getContext("2d").getImageData(0, 0, 200, 100).data].filter((_, at) => at % 4 === 3);
}"""


async def test_spectra_traces_and_rules_come_out_right(user):
    page = user.page

    async def serve(route):
        path = route.request.url.removeprefix("http://127.0.0.1/")
        if path:
            await route.fulfill(path=FOLDER / path, content_type="text/javascript")
        else:
            names = '<script type="importmap">{"imports": {"preact": "./vendor/preact.js"}}</script>'
            await route.fulfill(body=names, content_type="text/html")

    await page.route("**/*", serve)
    await page.goto("http://127.0.0.1/")

    samples = np.random.default_rng(1).normal(5000, 10, 512)
    density = await page.evaluate(
        "async (samples) => [...(await import('./plots/fft.js')).powerDensity(samples, 500)]",
        samples.tolist(),
    )
    np.testing.assert_allclose(
        density[1:], scipy.signal.periodogram(samples, 500, "hann")[1][1:256], rtol=1e-6
    )

    inked = np.reshape(await page.evaluate(DRAWING), (100, 200)) > 0
    assert set(np.flatnonzero(inked[10, :98])) <= {49, 50} and inked[10, :98].any(), "the spike, and only it"
    line = inked[49:51].any(axis=0)
    assert line[:99].all() and line[151:199].all()
    assert line[102:148].mean() < 0.7, "no line across the gap"
    assert inked[80, 102:148].any() and not inked[80, :98].any(), "hatching in the gap alone"

    specs = [{"name": "r", **rule} for rule in RULES]
    saved = await page.evaluate(
        """async (specs) => {
          const { draftOf, specOf } = await import("./views/loops/rule-draft.js");
          const output = { name: "stim-1", output: { type: "current" } };
          return JSON.stringify(specs.map((spec) => specOf(draftOf(spec), output)));
        }""",
        specs,
    )
    for spec, again in zip(specs, json.loads(saved), strict=True):
        assert RuleSpec.model_validate(again) == RuleSpec.model_validate(spec), (
            "the editor changes nothing by itself"
        )
