"""Where things lie in an EDF or BDF file.

edfio loads every channel of a BDF file, hides the record times of EDF+D, and stops at annotations
that are not UTF-8. So this module cuts out the bytes of one channel, for edfio to decode.
"""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from apnea_torch._io.limits import MAX_MAPPED_BYTES, check_size, damaged
from apnea_torch._io.tables.text import decode, number

_FIELD_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
_LABEL, _UNIT, _RANGES, _SAMPLES = 0, 2, slice(3, 7), 8


def is_edf(head: bytes) -> bool:
    return head.startswith((b"0       ", b"\xffBIOSEMI")) and b"\n" not in head[:88]


@dataclass(frozen=True)
class EdfLayout:
    """A file's header. `fields` has the ten header fields of each channel, as they are stored."""

    path: Path
    head: bytes
    fields: list[list[bytes]]
    samples_per_record: list[int]
    record_duration: float
    claimed_records: int
    data_bytes: int

    @property
    def is_bdf(self) -> bool:
        return self.head[0] == 0xFF

    @property
    def has_gaps(self) -> bool:
        return self.head[195:197] == b"+D"

    @cached_property
    def labels(self) -> list[str]:
        return [_text(fields[_LABEL]) for fields in self.fields]

    @property
    def units(self) -> list[str]:
        return [_text(fields[_UNIT]) for fields in self.fields]

    @cached_property
    def annotation_channels(self) -> list[int]:
        return [i for i, x in enumerate(self.labels) if re.fullmatch("(?i)[eb]df annotations", x)]

    @property
    def signal_channels(self) -> list[int]:
        return [i for i in range(len(self.fields)) if i not in self.annotation_channels]

    @property
    def record_bytes(self) -> int:
        return sum(self.samples_per_record) * (2 + self.is_bdf)

    @property
    def n_records(self) -> int:
        """The whole records that the file holds, whatever its header claims."""
        return self.data_bytes // self.record_bytes

    def ranges(self, channel: int) -> list[float]:
        """Physical minimum and maximum, then digital minimum and maximum."""
        return [number(_text(field)) for field in self.fields[channel][_RANGES]]

    def records(self, channel: int) -> NDArray[np.uint8]:
        """One channel's bytes: (records, bytes a record)."""
        shape, offset = (self.n_records, self.record_bytes), 256 * (len(self.fields) + 1)
        data = np.memmap(self.path, np.uint8, "r", offset, shape)
        edges = [0, *accumulate(n * (2 + self.is_bdf) for n in self.samples_per_record)]
        return np.array(data[:, edges[channel] : edges[channel + 1]])

    def alone(self, channel: int) -> bytes:
        """A well-formed file that holds just this channel."""
        fields = [field.replace(b"\0", b" ").replace(b",", b".") for field in self.fields[channel]]
        counts = f"{512:<8}{'':44}{self.n_records:<8}{1:<8}{1:<4}".encode()
        return b"".join([self.head[:184], counts, *fields, self.records(channel).tobytes()])


def read_layout(path: Path) -> EdfLayout:
    check_size(path, MAX_MAPPED_BYTES)
    with path.open("rb") as file:
        head = file.read(256)
        n_channels = _count(path, head[252:256], "number of channels")
        block = file.read(256 * n_channels)
    if not block or len(block) < 256 * n_channels:
        raise damaged(path, "its EDF header is incomplete")
    starts = [0, *accumulate(width * n_channels for width in _FIELD_WIDTHS)]
    fields = [
        [block[at + i * w : at + (i + 1) * w] for at, w in zip(starts, _FIELD_WIDTHS, strict=False)]
        for i in range(n_channels)
    ]
    samples = [_count(path, channel[_SAMPLES], "number of samples") for channel in fields]
    duration = number(_text(head[244:252]))
    if not duration >= 0 or not sum(samples):
        raise damaged(path, "its EDF header describes no valid data record")
    claimed = -1 if _text(head[236:244]) == "-1" else _count(path, head[236:244], "record count")
    data_bytes = path.stat().st_size - 256 - len(block)
    return EdfLayout(path, head, fields, samples, duration, claimed, data_bytes)


def _text(field: bytes) -> str:
    return decode(field.replace(b"\0", b" ") + b" ").strip()


def _count(path: Path, field: bytes, what: str) -> int:
    value = number(_text(field))
    if not 0 <= value < 1e8 or value != math.floor(value):
        raise damaged(path, f"its EDF header has no valid {what}")
    return int(value)
