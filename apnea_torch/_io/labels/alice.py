"""The `.rml` scoring of Philips Alice and Sleepware, which is XML."""

import math
import re
from pathlib import Path
from xml.etree.ElementTree import Element

from apnea_torch._io.labels.marks import Mark, Sheet, meaning
from apnea_torch._io.limits import damaged
from apnea_torch._io.tables.stamps import parse_stamps
from apnea_torch._io.tables.text import number

_NOT_BREATHING = ("Cardiac", "Limb", "Neuro", "User")  # Families of events.


def alice_sheet(path: Path, root: Element) -> Sheet:
    """The events and stages under `root`, whose tags are in lower case."""
    marks, notes = [], []
    for event in root.iterfind("scoringdata/events/event"):
        label = re.sub("(?<=[a-z])(?=[A-Z])", " ", event.get("Type", ""))
        if meaning(label) == "other" or (
            meaning(label) == "unknown" and event.get("Family") in _NOT_BREATHING
        ):
            continue
        depth = number(event.findtext("o2before", "")) - number(event.findtext("o2min", ""))
        onset, duration = _seconds(path, event, "Start"), _seconds(path, event, "Duration")
        marks.append(Mark(onset, duration, label, None if math.isnan(depth) else depth))

    for author in ("user", "machine"):
        # Beside the scoring in use, a file may keep one by another set of rules.
        scorings = root.iterfind(f"scoringdata/stagingdata/{author}staging/*")
        stages = next(filter(None, (_stages(path, scoring) for scoring in scorings)), [])
        if stages:
            marks += stages
            if author == "machine":
                notes.append(f"The stages in {path.name} are the machine's, not a scorer's.")
            break

    (start,), _ = parse_stamps([root.findtext(".//session/recordingstart", "").strip()[:19]])
    return Sheet(
        path,
        marks,
        lists_events=root.find("scoringdata/events") is not None,
        notes=tuple(notes),
        start=None if math.isnan(start) else float(start),
    )


def _stages(path: Path, scoring: Element) -> list[Mark]:
    """A mark for each change of stage; none if nothing was scored."""
    marks = []
    for stage in scoring.iter("stage"):
        name = stage.get("Type", "").replace("NonREM", "NREM").replace("NotScored", "unscored")
        marks.append(Mark(_seconds(path, stage, "Start"), 0.0, name))
    return marks if any(mark.label != "unscored" for mark in marks) else []


def _seconds(path: Path, element: Element, attribute: str) -> float:
    if math.isnan(value := number(element.get(attribute, "0" if attribute == "Duration" else ""))):
        raise damaged(path, f"an entry {element.get('Type', '')[:40]!r} has no valid {attribute}")
    return value
