"""Verbs for checking, recording, marking and running protocols."""

import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Exit, Option

from bodybus.cli.remote import Name, Remote, group, print_table, say, verb

if TYPE_CHECKING:
    from bodybus.client import Recording
    from bodybus.client.shapes import Checks, Run

Json = dict[str, Any]
_WHICH = "Its id or name. Default: the one that is running."
Which = Annotated[str | None, Option("--recording", help=_WHICH, show_default=False)]
Named = Annotated[str | None, Argument(help=_WHICH, show_default=False)]
Subject = Annotated[str | None, Option(help="Only for this subject.")]
Subjects = Annotated[list[str] | None, Option("--subject", help="Only this subject. May be repeated.")]
_POLL_S = 0.25


@verb
def check(
    remote: Remote,
    subjects: Subjects = None,
    wait: Annotated[float, Option(min=0, metavar="SECONDS", help="Try this long for all to be well.")] = 0,
) -> None:
    """Check devices, contact, clocks, batteries and the disk before recording. Exits 1 unless ready."""
    until_s = time.monotonic() + wait
    while not (answer := remote.client.check(subjects or ()))["ready"] and time.monotonic() < until_s:
        time.sleep(_POLL_S)
    remote.show(answer, _print_checks)
    raise Exit(not answer["ready"])


@verb
def start_recording(
    remote: Remote,
    name: Name,
    subjects: Subjects = None,
    label: Annotated[str | None, Option(help="Free text.")] = None,
) -> None:
    """Start a recording."""
    recording = remote.client.record(name, subjects or None, label=label)
    remote.show(recording.details(), f"Recording {recording.id}")


@verb
def stop_recording(remote: Remote, recording: Named = None) -> None:
    """Stop a recording, and say what it holds."""
    remote.show(remote.client.recording(recording).stop(), _print_recording)


@verb
def show_recording(remote: Remote, recording: Named = None) -> None:
    """Show what a recording received and lost."""
    remote.show(remote.client.recording(recording).details(), _print_recording)


@verb
def list_recordings(remote: Remote) -> None:
    """List the recordings."""
    found = remote.client.recordings()
    rows = [
        (
            each["id"],
            _state(each),
            _clock(each["duration_s"]),
            ", ".join(each["subjects"] or ["all"]),
            each["label"],
        )
        for each in found
    ]
    empty = "There are no recordings. Start one with `bodybus record start NAME`."
    remote.show(
        found, lambda _: print_table(("Recording", "State", "Length", "Subjects", "Label"), rows, empty)
    )


@verb
def mark(
    remote: Remote,
    label: Name,
    subject: Subject = None,
    duration: Annotated[float | None, Option(metavar="SECONDS", help="How long it lasts.")] = None,
    ago: Annotated[float | None, Option(metavar="SECONDS", help="How long ago it happened.")] = None,
    recording: Which = None,
) -> None:
    """Put a marker in the recording."""
    told = remote.client.recording(recording).mark(label, subject=subject, duration_s=duration, age_s=ago)
    remote.show(told, f"Marked {label} at {told['time_s']:.2f} s of {told['recording']}.")


@verb
def phase(
    remote: Remote,
    label: Name,
    subject: Subject = None,
    cue: Annotated[str | None, Option(help="The instruction that the subject is shown.")] = None,
    recording: Which = None,
) -> None:
    """Begin a phase, which lasts until the next."""
    told = remote.client.recording(recording).phase(label, subject=subject, cue=cue)
    remote.show(told, f"Phase {label} began at {told['time_s']:.2f} s of {told['recording']}.")


@verb
def list_protocols(remote: Remote) -> None:
    """List the protocols."""
    found = remote.client.request("GET", "/protocols")
    rows = [(each["name"], _phases(each["phases"])) for each in found]
    empty = "There are no protocols. Write a [[protocol]] in the study file."
    remote.show(found, lambda _: print_table(("Protocol", "Phases"), rows, empty))


@verb
def start_protocol(
    remote: Remote,
    name: Name,
    subject: Subject = None,
    wait: Annotated[bool, Option("--wait", help="Show each phase, and return after the last.")] = False,
    recording: Which = None,
) -> None:
    """Start a protocol in the recording."""
    target = remote.client.recording(recording)
    run = target.start_protocol(name, subject=subject)
    if wait:
        run = _follow(target, run, quiet=remote.as_json)
    remote.show(run, _run_line(run))


@verb
def show_protocol(remote: Remote, recording: Which = None) -> None:
    """Show the present phase, and the time left."""
    runs = remote.client.recording(recording).runs()
    remote.show(runs, lambda _: say(*[_run_line(run) for run in runs] or ["No protocol has been started."]))


def _steering(step: Literal["pause", "resume", "skip", "end"], summary: str) -> Callable[..., None]:
    def steer(remote: Remote, subject: Subject = None, recording: Which = None) -> None:
        run = remote.client.recording(recording).steer_protocol(step, subject=subject)
        remote.show(run, _run_line(run))

    steer.__doc__ = summary
    return verb(steer)


def _follow(recording: "Recording", run: "Run", quiet: bool) -> "Run":
    shown = None
    while run["state"] != "finished":
        if not quiet and shown != (shown := (run["number"], run["state"])):
            say(_run_line(run))
        time.sleep(_POLL_S)
        now = [each for each in recording.runs() if each["subject"] == run["subject"]]
        run = now[0] if now else {**run, "state": "finished"}
    return run


def _run_line(run: "Run") -> str:
    head = run["protocol"] + (f" for {run['subject']}" if run["subject"] else "")
    if run["state"] == "finished":
        return f"{head}: finished"
    left = f"{'paused with ' * (run['state'] == 'paused')}{_clock(run['remaining_s'])} left"
    cue = f": {run['cue']}" if run["cue"] else ""
    return f"{head}: {run['phase']} ({run['number']} of {run['of']}, {left}){cue}"


def _phases(phases: Sequence[Json]) -> str:
    return ", ".join(
        f"{each['repeat']} × ({_phases(each['phases'])})"
        if "phases" in each
        else f"{each['label']} {each['for_s']:g} s"
        for each in phases
    )


def _clock(seconds: float) -> str:
    return "{}:{:02}".format(*divmod(round(seconds), 60))


def _state(recording: Json) -> str:
    return (
        "incomplete"
        if recording["state"] == "stopped" and not recording["complete"]
        else str(recording["state"])
    )


def _print_checks(answer: "Checks") -> None:
    rows = (
        ("ok" if each["ok"] else "FAILED", each["subject"], each["device"], each["check"], each["detail"])
        for each in sorted(answer["checks"], key=lambda each: not each["ok"])
    )
    print_table(("Result", "Subject", "Device", "Check", "Detail"), rows)
    failed = sum(not each["ok"] for each in answer["checks"])
    say(
        "Ready to record."
        if answer["ready"]
        else f"Not ready: {failed} of {len(answer['checks'])} checks failed."
    )


def _print_recording(details: Json) -> None:
    integrity = details["integrity"] or {}
    say(f"{details['id']}: {_state(details)}, {details['duration_s']:.1f} s, {details['bytes'] / 1e6:.1f} MB")
    rows = (
        (name, ", ".join(each["subjects"]), each["received"], each["lost"], each["pending"] or None)
        for name, each in integrity.get("streams", {}).items()
    )
    print_table(("Stream", "Subject", "Received", "Lost", "Pending"), rows, "It holds no samples.")
    if owed := integrity.get("owed_by"):
        say(f"Samples are still owed by {', '.join(owed)}, and are added when they come.")
    if details["error"]:
        say(details["error"])


record = group(
    "record",
    "Start, stop and list recordings.",
    start=start_recording,
    stop=stop_recording,
    list=list_recordings,
    show=show_recording,
)
protocol = group(
    "protocol",
    "Run timed phases in a recording.",
    list=list_protocols,
    start=start_protocol,
    status=show_protocol,
    pause=_steering("pause", "Pause the protocol. The recording goes on."),
    resume=_steering("resume", "Resume the protocol."),
    skip=_steering("skip", "Go on to the next phase."),
    end=_steering("end", "End the protocol. The recording goes on."),
)

PANEL = "Recording, on a running gateway"
COMMANDS = (check, record, protocol, mark, phase)
