"""The report: one HTML page that needs nothing else."""

from pathlib import Path

import jinja2

from biosignals.summary import plots
from biosignals.summary.figures import FIGURES
from biosignals.summary.layout import name_of, sheets
from biosignals.summary.study import Summary

_TEMPLATE = Path(__file__).with_name("report.html")
_LISTED = 20
#: With more subjects than this, their rows would bury the group's.
_FEW_SUBJECTS = 12


def report_page(summary: Summary) -> str:
    recording, subjects, pictures = summary.recording, [], []
    shaded: list[str] = []
    for wearer in summary.wearers():
        subjects.append(wearer.result(recording.duration_s))
        pictures.append(plots.over_time(wearer, recording.duration_s, shaded))
    result = summary.result(subjects)
    devices = (event for event in recording.events if event["type"] == "device")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(_TEMPLATE.read_text(encoding="utf-8")).render(
        summary=result,
        started_at=recording.started_at,
        figures=FIGURES,
        sheets=sheets(result),
        group_sheets=sheets(result, with_subjects=False) if len(subjects) > _FEW_SUBJECTS else None,
        comparison=plots.across(result),
        wearers=[
            (name_of(subject), subject, picture) for subject, picture in zip(subjects, pictures, strict=True)
        ],
        emulated=sorted({event["device"] for event in devices if event.get("emulated")}),
        integrity=recording.integrity(),
        markers=[event for event in recording.events if event["type"] == "marker"],
        listed=_LISTED,
    )
