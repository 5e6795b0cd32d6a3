"""What every signal reader returns, and the one rule by which they choose a channel."""

import re
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from apnea_torch._errors import InputError
from apnea_torch._io.containers.samples import EPOCH, Samples
from apnea_torch._io.limits import check_sampling
from apnea_torch._io.signals.resampling import LOWEST, to_one_hertz, to_percent
from apnea_torch._io.tables.stamps import ELAPSED, Clock
from apnea_torch._io.tables.text import listing, words

_SATURATION = re.compile(
    r"s[pa] ?[o0] ?2|\bosat|o2 ?sat|sat ?o2|^sats?$|saturat|saturac|saturaz|sa?e?ttigung"
    r"|ox[yi]gen|ossigen|sauerstoff|zuurstof|血氧|酸素|산소|кислород"
    r"|\btlenu?\b|kysli[kc]|oks[iy][gj]en|\bsyre(niva|mattnad)|\bilt(niveau|m\w+tning)|сатурац|οξυγον"
)
_ABOUT_SATURATION = re.compile(
    r"pulse(?! ?ox)|pleth|ppg|wave|remind|alarm|qual|confid|desat|event|flow|drop|nadir|baseline"
    r"|\b(rate|pr|hr|bpm|pi|stat|status|state|flag|valid|off|min|max|low|lowest|limit)\b"
)
_PERCENT = ("", "percent", "pct", "prozent", "fraction", "1", "nu", "none")


@dataclass(frozen=True)
class Trace:
    """SpO2 at 1 Hz.

    Attributes:
        origin: The time of the first sample on `clock`.
        start: The date and time that the file states, which for an anonymised EDF is a stand-in.
        set_back: The second at which the recorder's clock went back an hour, if it did.
    """

    spo2: NDArray[np.float32]
    channel: str
    origin: float = 0.0
    clock: Clock = ELAPSED
    start: datetime | None = None
    notes: tuple[str, ...] = ()
    set_back: float | None = None


def is_saturation(label: str) -> bool:
    name = words(label)
    return bool(_SATURATION.search(name)) and not _ABOUT_SATURATION.search(name)


def looks_like_saturation(values: NDArray[np.floating]) -> bool:
    """Whether values whose name or unit does not vouch for them can be a saturation in percent."""
    present = values[(np.abs(values) > 1) & ~np.isin(values, (127, 255, 65535))]
    inside = (present >= 50) & (present <= 100.5)
    return len(present) > 0 and inside.mean() >= 0.9 and bool(np.median(present) >= 80)


def candidates(path: Path, labels: Sequence[str], channel: str | None) -> list[int]:
    """The channels that may be the SpO2: those called `channel`, or else those named like one."""
    if channel is None:
        found = [i for i, label in enumerate(labels) if is_saturation(label)]
    else:
        found = [i for i, label in enumerate(labels) if label == channel] or [
            i for i, label in enumerate(labels) if words(label) == words(channel)
        ]
    if not found:
        wanted = "SpO2 channel" if channel is None else f"channel {channel!r}"
        raise InputError(
            f"{path}: no {wanted} among {listing(labels, 100)}. "
            "Name the one that holds SpO2 with the channel option."
        )
    return found


def choose(
    path: Path,
    labels: Sequence[str],
    units: Sequence[str],
    channel: str | None,
    load: Callable[[int], Samples],
) -> tuple[str, NDArray[np.float32], tuple[str, ...]]:
    """The SpO2 channel's label, its values at 1 Hz, and notes on the choice.

    Of several candidates, a unit of percent wins, then the most valid seconds, then the first.
    """
    found = candidates(path, labels, channel)
    usable, faults = {}, []
    for index in found:
        try:
            unit = "" if channel else units[index]
            usable[index] = _saturation(path, labels[index], unit, load(index))
        except InputError as fault:
            faults.append(fault)
    if not usable:
        raise faults[0]
    best = max(usable, key=lambda i: (_is_percent(units[i]), np.isfinite(usable[i]).sum(), -i))
    notes = []
    if len(found) > 1:
        notes.append(
            f"Read {labels[best]!r} of the SpO2 channels {listing(labels[i] for i in found)}, "
            "by unit, then valid time, then order. The channel option picks another."
        )
    if not _is_percent(units[best]):
        notes.append(f"{labels[best]!r} has the unit {units[best]!r} but was read as percent.")
    return labels[best], usable[best], tuple(notes)


def device_start(fields: bytes, layout: str) -> datetime | None:
    """The start in a binary header, from year to second; None if it is no such thing."""
    try:
        start = datetime(*struct.unpack(layout, fields))
    except (struct.error, ValueError, OverflowError):
        return None
    return start if 1970 <= start.year < 2200 else None


def device_trace(
    path: Path,
    values: NDArray[np.uint8],
    period: float,
    start: datetime,
    channel: str | None,
    notes: Sequence[str],
) -> Trace:
    """The trace of an oximeter's own file, which has one channel of whole percents."""
    check_sampling(path, period, len(values))
    samples = Samples(values.astype(np.float64), period)
    label, spo2, _ = choose(path, ["SpO2"], ["%"], channel, lambda _: samples)
    return Trace(spo2, label, (start - EPOCH).total_seconds(), Clock("date"), start, tuple(notes))


def _is_percent(unit: str) -> bool:
    return "%" in unit or words(unit) in _PERCENT


def _saturation(path: Path, label: str, unit: str, samples: Samples) -> NDArray[np.float32]:
    spo2 = to_one_hertz(to_percent(samples.values), samples.period, samples.times)
    if not np.isfinite(spo2).any():
        raise InputError(
            f"{path}: {label!r} holds no valid SpO2 signal (no value from {LOWEST:g} to 100%). "
            "Was an oximeter attached? If so, name its channel with the channel option."
        )
    if not _is_percent(unit) and not looks_like_saturation(samples.values):
        raise InputError(
            f"{path}: {label!r} is in {unit!r} and its values are no saturation in percent. "
            "Export it calibrated, or name the right channel with the channel option."
        )
    return spo2
