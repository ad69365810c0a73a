"""schemathesis against a gateway of its own. `python -m tests.fuzz api` runs it, in a private network.

Generated bodies could name real devices and files, so every device is made an emulated one.
"""

import contextlib
import itertools
import json
import os
import random
import re
import socket
import sys
import time
from collections import Counter
from pathlib import Path

import hypothesis
import requests
import schemathesis
from schemathesis import GenerationMode

from tests.fuzz.mutation import AWKWARD, places
from tests.support.processes import answer, up
from tests.support.waiting import wait_for

LEFT_OUT = re.compile("/scan|/outlets")
REACHING_OUT = ("address", "replay", "options")
#: For a recording that exists these start a process, at a low priority. The short form has no time for that.
JOBS = re.compile(r"\.csv$|/(summary|report|export|dry-run)$")
HANG_S = 120
STUDY = """
device = [
    { name = "chest-1", kind = "daisychain", emulate = true, subject = "s01" },
    { name = "stim-1", kind = "penn-stimulator", emulate = true, subject = "s01", limits = { electrode = "macro", area_cm2 = 0.06 } },
]
subject = [{ name = "s01" }, { name = "s02" }]
feature = [{ name = "grip", detector = "level", source = "chest-1/exg", channel = 1 }]
rule = [{ name = "on-grip", when = { feature = "grip", above = 1e6 }, then = { stimulate = "stim-1", amplitude_ua = 100, width_us = 200 } }]
protocol = [{ name = "short", phases = [{ label = "rest", for_s = 60 }] }]
preset = [{ name = "plain", config = {} }]
"""  # noqa: E501
#: What exists, by collection, so that requests get past 404.
NAMES = {
    "devices": ["chest-1", "stim-1"],
    "stimulators": ["stim-1"],
    "subjects": ["s02"],
    "features": ["grip"],
    "rules": ["on-grip"],
    "protocols": ["short"],
    "presets": ["plain"],
}
JSON_VALUES = [each for each in AWKWARD if not isinstance(each, bytes) and str(each) not in ("nan", "inf")]
JSON_VALUES += [10**30, "\ud800", {"x": 10**30}]


def emulated_only(body):
    if isinstance(body, list):
        return [emulated_only(item) for item in body]
    if isinstance(body, dict):
        kept = {key: emulated_only(value) for key, value in body.items() if key not in REACHING_OUT}
        return kept | {"emulate": True} if "address" in body and not kept.get("emulate") else kept
    if isinstance(body, bytes | str) and any(key in repr(body) for key in REACHING_OUT):
        return None
    return body


@schemathesis.hook
def before_call(context, case, kwargs):
    case.body = emulated_only(case.body)


def check_the_hook(operation):
    """On a request that is built and never sent."""
    sent = []

    class Unsent(requests.Session):
        def send(self, request, **options):
            sent.append(json.loads(request.body))
            raise InterruptedError

    body = {"address": "x", "emulate": {"replay": "x", "options": {}, "seed": 1}}
    with contextlib.suppress(InterruptedError):
        operation.Case(body=body, media_type="application/json").call("http://127.0.0.1:1", session=Unsent())
    assert sent == [{"emulate": {"seed": 1}}], sent


def fault_in(response):
    if response.status_code == 500:
        return "500"
    if response.status_code < 400:
        return None
    with contextlib.suppress(ValueError, KeyError, TypeError):
        problem, is_problem = response.json(), "problem+json" in response.headers["content-type"][0]
        if (
            is_problem
            and problem["status"] == response.status_code
            and problem["title"]
            and problem["detail"]
        ):
            return None
    return "not-a-problem-document"


class Run:
    def __init__(self, api, faults, seed, is_short):
        self.is_short = is_short
        self.api, self.faults, self.chance = api, faults, random.Random(seed)
        self.statuses, self.session = Counter(), requests.Session()
        self.session.trust_env = False
        self.document = api.get(api.base_url.join("/openapi.json")).json()
        self.schema = schemathesis.openapi.from_dict(self.document)
        check_the_hook(self.schema["/api/v1/devices"]["POST"])
        every = (result.ok() for result in self.schema.get_all_operations())
        # What removes things goes last.
        self.operations = sorted(
            (each for each in every if not LEFT_OUT.search(each.path)),
            key=lambda each: (each.method.upper() == "DELETE", each.path.endswith("/stop")),
        )
        self.names = NAMES | {"recordings": [api.post("/recordings", json={"name": "fuzz"}).json()["id"]]}

    def try_out(self, operation, count):
        modes = (operation.as_strategy(generation_mode=mode) for mode in GenerationMode)

        @hypothesis.seed(self.chance.random())
        @hypothesis.settings(
            max_examples=count,
            deadline=None,
            database=None,
            phases=[hypothesis.Phase.generate],
            suppress_health_check=list(hypothesis.HealthCheck),
        )
        @hypothesis.given(hypothesis.strategies.one_of(*modes))
        def generate(case):
            cases.append(case)

        cases = []
        generate()
        for case in cases:
            self.send(self.brought_near(case))

    def brought_near(self, case):
        """Most cases get names that exist; half get the documented example, with one value changed."""
        known, chance = self.names.get(case.path.removeprefix("/api/v1/").split("/")[0]), self.chance
        known = None if self.is_short and JOBS.search(case.path) else known
        if case.path_parameters and known and chance.random() < 0.85:
            likely = {"device": "chest-1", "stream": "exg"}
            first, *others = re.findall(r"{(\w+)}", case.path)
            case.path_parameters |= {first: chance.choice(known)}
            case.path_parameters |= {key: likely[key] for key in others if key in likely}
        if (examples := self.examples_of(case)) and chance.random() < 0.5:
            root = [json.loads(json.dumps(chance.choice(examples)))]
            if "name" in root[0] and "name" in (case.path_parameters or {}):
                root[0]["name"] = case.path_parameters["name"]
            table, key = chance.choice(list(places(root)))
            if table is not root:
                table[key] = chance.choice(JSON_VALUES)
            elif isinstance(case.body, dict) and case.body:
                root[0].update([chance.choice(list(case.body.items()))])
            case.body, case.media_type = root[0], "application/json"
        return case

    def examples_of(self, case):
        body = json.dumps(self.document["paths"][case.path][case.method.lower()].get("requestBody"))
        models = self.document["components"]["schemas"]
        return [
            each
            for name in re.findall(r"schemas/([\w-]+)", body)
            for each in models[name].get("examples", ())
        ]

    def send(self, case):
        try:
            response = case.call(str(self.api.base_url.join("/")), session=self.session, timeout=HANG_S)
        except (requests.RequestException, schemathesis.core.failures.Failure) as error:
            return self.note(case, "no-answer", repr(error))
        self.statuses[response.status_code] += 1
        if response.elapsed > 0.5:
            print(f"{response.elapsed:.1f} s: {case.operation.label}, {response.status_code}", flush=True)
        return (fault := fault_in(response)) and self.note(case, fault, response.text[:500])

    def note(self, case, fault, said):
        name = re.sub(r"\W+", "-", f"{fault} {case.operation.label}")
        text = f"{case.method} {case.formatted_path} {case.query!a}\n{case.body!a}\n{said!a}\n"
        (self.faults / f"{name}.txt").write_text(text)


def one_round(folder, faults, seed, count, until_s):
    """A fresh gateway, and each operation in turn. Gives the count of each status."""
    folder.mkdir()
    with up(folder, STUDY) as (process, api):
        wait_for(lambda: sum(device["online"] for device in answer(api, "/devices") or ()) == 2, 60)
        run = Run(api, faults, seed, is_short=until_s == float("inf"))
        for operation in itertools.takewhile(lambda _: time.monotonic() < until_s, run.operations):
            run.try_out(operation, count)
        assert answer(api, "/health"), "the gateway is no longer healthy"
    if "Traceback" in process.output:
        (faults / f"traceback-{seed}.txt").write_text(process.output)
    return run.statuses


def main(folder, seconds, seed):
    """With 0 seconds: the short form, of one small round."""
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("This runs only in a private network: use python -m tests.fuzz api")
    os.environ["DBUS_SYSTEM_BUS_ADDRESS"] = "unix:path=no-bus"
    began_s, statuses = time.monotonic(), Counter()
    until_s = began_s + (seconds or float("inf"))
    for number in itertools.count(seed):
        count = min(50, max(3, seconds // 10))
        statuses += one_round(Path(f"round-{number}").absolute(), folder / "faults", number, count, until_s)
        if not seconds or time.monotonic() > until_s:
            break
    listed = json.dumps(dict(sorted(statuses.items())))
    print(f"Done {statuses.total()} requests in {time.monotonic() - began_s:.0f} s, by status {listed}")


if __name__ == "__main__":
    main(Path(sys.argv[2]), int(sys.argv[3]), int(sys.argv[4]))
