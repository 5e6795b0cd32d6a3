"""The JSON annotations of Tao et al. (Scientific Data 12:1263, 2025)."""

import re
from pathlib import Path

from apnea_torch._io.labels.marks import Mark, Sheet
from apnea_torch._io.limits import parsing
from apnea_torch._io.tables.stamps import Clock
from apnea_torch._io.tables.text import read_json


def is_tao_events(text: str) -> bool:
    return re.search(r'"(awake_intervals|evnet_start)"\s*:', text) is not None


def read_tao_events(path: Path) -> Sheet:
    """Times are seconds from the midnight before the study, whenever the signal starts."""
    content = read_json(path)
    with parsing(path, "JSON with events and awake intervals"):
        marks = [
            Mark(
                float(event["evnet_start" if "evnet_start" in event else "event_start"]),  # sic
                float(event["event_duration"]),
                str(event["event_type"]),
            )
            for event in content["events"]
        ]
        for start, end in content.get("awake_intervals", ()):
            marks.append(Mark(float(start), float(end) - float(start), "wake"))
    return Sheet(path, marks, Clock("day"), asleep_unless_awake=True)
