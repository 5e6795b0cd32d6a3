"""Annotations onto a trace's clock, as events, epoch flags and sleep."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from apnea_torch._errors import InputError
from apnea_torch._io.labels.marks import Mark, Meaning, Sheet, meaning
from apnea_torch._io.limits import DAY, MAX_DAYS, damaged
from apnea_torch._io.signals.trace import Trace
from apnea_torch._io.tables.text import listing
from apnea_torch._night import UNLABELLED, Event, Kind

Hypopneas = Literal["all", "desat3_or_arousal", "desat3", "desat4"]

_SHORTEST_EVENT = 10.0
_DESATURATION_LAG, _AROUSAL_LAG = 30.0, 5.0  # Seconds after a hypopnea's end.
_SAME_SESSION = 60.0  # Seconds within which the files of one session are opened.
_ROUNDING = 0.05  # A drop from 96 to 93 may be stored as 2.99.

_Grouped = dict[Meaning, list[Mark]]


@dataclass
class Labels:
    events: tuple[Event, ...] | None = None
    flags: NDArray[np.int8] | None = None
    asleep: NDArray[np.bool_] | None = None
    notes: list[str] = field(default_factory=list)


def label(
    trace: Trace, sheets: Sequence[Sheet], hypopneas: Hypopneas, forgiving: bool = False
) -> Labels:
    """Take events, flags and sleep each from the first sheet that has them.

    Two files with events are most often one scoring in two formats, so they are never added up.
    If `forgiving`, a sheet that does not fit the trace becomes a note.
    """
    labels = Labels()
    for sheet in sheets:
        try:
            found = _label(trace, sheet, hypopneas)
        except InputError as fault:
            if not forgiving:
                raise
            found = Labels(notes=[not_used(fault)])
        labels.notes += found.notes
        for part, what in (("events", "events"), ("flags", "epoch flags"), ("asleep", "stages")):
            held, offered = getattr(labels, part), getattr(found, part)
            if offered is not None and (held is None or not len(held)):
                setattr(labels, part, offered)
            elif offered is not None and not np.array_equal(held, offered):
                labels.notes.append(f"The {what} in {sheet.path.name} differ and were not used.")
    return labels


def not_used(fault: InputError) -> str:
    return f"The labels were not used. {fault}"


def _label(trace: Trace, sheet: Sheet, hypopneas: Hypopneas) -> Labels:
    labels = Labels(notes=list(sheet.notes))
    marks: _Grouped = defaultdict(list)
    for mark in _aligned(trace, sheet, labels.notes):
        marks[meaning(mark.label)].append(mark)
    if unknown := Counter(mark.label for mark in marks["unknown"]):
        counts = (f"{name[:40]} ({count})" for name, count in unknown.most_common())
        labels.notes.append(f"Labels not understood in {sheet.path.name}: {listing(counts, 30)}.")

    length = len(trace.spo2)
    if marks["flagged"] or marks["clear"]:
        labels.flags = np.full(length, UNLABELLED, np.int8)
        labels.flags[_covered(marks["clear"], length)] = 0
        labels.flags[_covered(marks["flagged"], length)] = 1
    if marks["wake"] and sheet.asleep_unless_awake:
        labels.asleep = ~_covered(marks["wake"], length)
    elif marks["sleep"] or marks["wake"]:
        labels.asleep = _covered(_sleep(marks), length)
    # Labels that were not understood may be the events, so they cannot vouch for an AHI of 0.
    if any(marks[kind] for kind in get_args(Kind)) or (sheet.lists_events and not unknown):
        labels.events = _events(trace, sheet, marks, hypopneas, labels.notes)
    return labels


def _aligned(trace: Trace, sheet: Sheet, notes: list[str]) -> list[Mark]:
    """The sheet's marks, in seconds from the trace's first sample."""
    if not sheet.marks:
        return []
    onsets, durations = _spans(sheet.marks)
    if not np.all(np.isfinite(onsets) & (durations >= 0) & (durations <= MAX_DAYS * DAY)):
        raise damaged(sheet.path, "an annotation has an impossible time or duration")
    ours, theirs, length = trace.clock, sheet.clock, len(trace.spo2)
    if theirs.basis == "elapsed":
        onsets -= trace.origin if ours.basis == "elapsed" else _lateness(trace, sheet, notes)
    elif ours.basis == "elapsed":
        raise InputError(
            f"{sheet.path}: it gives clock times, but the recording has no start time. "
            "Give the onsets in seconds from the start of the recording."
        )
    else:
        onsets -= trace.origin
        if ours.utc_offset is not None and theirs.utc_offset is not None:
            onsets += ours.utc_offset - theirs.utc_offset
        elif ours.utc_offset != theirs.utc_offset:
            notes.append(f"{sheet.path.name} and the recording are taken to share a time zone.")
        if "day" in (ours.basis, theirs.basis):
            onsets = _on_the_recorded_day(onsets, length)
        if trace.set_back is not None and theirs.utc_offset is None:
            onsets = _past_the_repeated_hour(onsets, trace.set_back, notes)
    reach = DAY if sheet.shared else 0
    if sheet.shared and onsets.min() < -_SAME_SESSION:
        notes.append(f"{sheet.path.name} began with an earlier session and is taken to cover this.")
    if not np.any((onsets < length + reach) & (onsets + durations >= -reach)) and any(
        meaning(mark.label) not in ("other", "unknown") for mark in sheet.marks
    ):
        raise InputError(
            f"{sheet.path}: none of its annotations falls within the recording, which lasts "
            f"{length:,} s; the first is at {onsets.min():,.0f} s. Check that the two files belong "
            "together, and their clocks and units of time."
        )
    pairs = zip(onsets.round(6).tolist(), sheet.marks, strict=True)
    return [m if onset == m.onset else m._replace(onset=onset) for onset, m in pairs]


def _lateness(trace: Trace, sheet: Sheet, notes: list[str]) -> float:
    """The seconds by which the recording starts after the sheet. Dates are often anonymised."""
    if sheet.start is None:
        return 0.0
    late = (trace.origin - sheet.start + DAY / 2) % DAY - DAY / 2
    if abs(late) >= 1:
        notes.append(
            f"{sheet.path.name} and the recording start {abs(late):,.0f} s apart, "
            "and were aligned by their clocks."
        )
    return late


def _on_the_recorded_day(onsets: NDArray[np.float64], length: int) -> NDArray[np.float64]:
    """Move onsets by whole days into the 24 hours that are centred on the recording."""
    margin = max((DAY - length) / 2, 0)
    wrapped = (onsets + margin) % DAY - margin
    if length <= DAY and np.ptp(onsets) <= DAY:
        return wrapped
    return onsets + (wrapped - onsets)[onsets.argmin()]


def _past_the_repeated_hour(
    onsets: NDArray[np.float64], set_back: float, notes: list[str]
) -> NDArray[np.float64]:
    """Only the order of the list tells the repeated hour's second pass from its first."""
    repeated = (onsets >= set_back - 3600) & (onsets < set_back)
    went_back = np.append(False, (np.diff(onsets) < 0) & repeated[1:] & repeated[:-1])
    if repeated.any() and not went_back.any():
        notes.append("Annotations in the hour that the clock repeated were put in its first pass.")
    return onsets + 3600 * ((onsets >= set_back) | (repeated & (went_back.cumsum() > 0)))


def _sleep(marks: _Grouped) -> list[Mark]:
    """The stretches of sleep. A stage without a duration lasts until the next."""
    onsets = sorted({m.onset for m in (*marks["sleep"], *marks["wake"], *marks["unstaged"])})
    steps = np.diff(onsets).round(3).tolist()
    # The last one is an epoch if every epoch is listed, and else lasts to the end.
    last = steps[0] if len(set(steps)) == 1 and steps[0] <= 60 else MAX_DAYS * DAY
    until_next = dict(zip(onsets, [*steps, last], strict=True))
    return [m if m.duration else m._replace(duration=until_next[m.onset]) for m in marks["sleep"]]


def _spans(marks: Sequence[Mark]) -> NDArray[np.float64]:
    """Onsets and durations: (2, marks)."""
    return np.array([[m.onset for m in marks], [m.duration for m in marks]], np.float64)


def _covered(marks: Sequence[Mark], length: int) -> NDArray[np.bool_]:
    starts, ends = np.floor(_spans(marks).cumsum(axis=0) + 0.5).clip(0, length).astype(np.int64)
    covered = np.zeros(length, np.bool_)
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        covered[start:end] = True
    return covered


def _events(
    trace: Trace, sheet: Sheet, marks: _Grouped, hypopneas: Hypopneas, notes: list[str]
) -> tuple[Event, ...]:
    listed = [Event(m.onset, m.duration, kind) for kind in get_args(Kind) for m in marks[kind]]
    distinct = sorted(dict.fromkeys(listed), key=lambda event: event.onset)
    lasting = [e if e.duration else replace(e, duration=_SHORTEST_EVENT) for e in distinct]
    inside = [e for e in lasting if e.onset < len(trace.spo2) and e.end > 0]
    kept = [e for e in inside if e.kind != "hypopnea" or _counts(e, hypopneas, marks, trace.spo2)]
    outside = "belong to other sessions" if sheet.shared else "lie outside the recording"
    for count, what in (
        (len(listed) - len(distinct), "repeat another and were left out"),
        (sum(not e.duration for e in distinct), f"have no duration and got {_SHORTEST_EVENT:g} s"),
        (len(lasting) - len(inside), f"{outside} and were left out"),
        (len(inside) - len(kept), f"are hypopneas that the rule {hypopneas} leaves out"),
    ):
        if count:
            notes.append(f"{count} of {len(listed)} events in {sheet.path.name} {what}.")
    return tuple(e if e.onset >= 0 else Event(0.0, e.end, e.kind) for e in kept)


def _counts(hypopnea: Event, rule: Hypopneas, marks: _Grouped, spo2: NDArray[np.float32]) -> bool:
    if rule == "all":
        return True

    def following(kind: Meaning, lag: float) -> list[Mark]:
        return [m for m in marks[kind] if hypopnea.onset <= m.onset <= hypopnea.end + lag]

    if rule == "desat3_or_arousal" and following("arousal", _AROUSAL_LAG):
        return True
    marked = [
        _drop(spo2, m.onset, m.onset + m.duration) if m.depth is None else m.depth
        for m in following("desaturation", _DESATURATION_LAG)
    ]
    # Marks of desaturation may be absent or misplaced, so the signal always has a say.
    measured = _drop(spo2, hypopnea.onset, hypopnea.end + _DESATURATION_LAG)
    return max([measured, *marked]) >= (4 if rule == "desat4" else 3) - _ROUNDING


def under_the_4_percent_rule(event: Event, spo2: NDArray[np.float32]) -> bool:
    """Whether `hypopneas=desat4` keeps the event, going by the signal alone."""
    return event.kind != "hypopnea" or _counts(event, "desat4", defaultdict(list), spo2)


def _drop(spo2: NDArray[np.float32], start: float, end: float) -> float:
    window = spo2[max(int(start), 0) : max(int(end) + 1, 0)]
    return float(np.nan_to_num(np.fmax.accumulate(window) - window).max(initial=0))
