import gzip
import io
import struct
import zipfile
from datetime import datetime

import edfio
import numpy as np
import openpyxl
import pytest


@pytest.fixture
def spo2():
    """Twenty minutes of whole percents, no two stretches alike."""
    return np.random.default_rng(0).integers(88, 100, 1200).astype(float)


@pytest.fixture
def write_edf(tmp_path):
    """Write channels, given as values or as (values, rate, unit), with one digit to 0.01."""

    def write(name="night.edf", start=datetime(2024, 1, 15, 23, 50), annotations=None, **channels):
        bdf = name.endswith(".bdf")
        signals = []
        for label, channel in channels.items():
            values, rate, unit = channel if isinstance(channel, tuple) else (channel, 1, "%")
            signal = (edfio.BdfSignal if bdf else edfio.EdfSignal)(
                np.asarray(values, float),
                rate,
                label=label,
                physical_dimension=unit,
                physical_range=(-300, 300),
                digital_range=(-30000, 30000),
            )
            signals.append(signal)
        (edfio.Bdf if bdf else edfio.Edf)(
            signals,
            patient=edfio.Patient(name="Secret_Name"),
            recording=edfio.Recording(startdate=start.date()),
            starttime=start.time(),
            annotations=annotations and [edfio.EdfAnnotation(*row) for row in annotations],
        ).write(tmp_path / name)
        return tmp_path / name

    return write


@pytest.fixture
def write_text(tmp_path):
    def write(name, lines, encoding="utf-8", newline="\n"):
        (tmp_path / name).write_bytes((newline.join(lines) + newline).encode(encoding))
        return tmp_path / name

    return write


class Layouts:
    """The bytes of each binary layout, written from its description. All start at `start`."""

    start = datetime(2024, 3, 14, 23, 50, 4)

    def viatom(self, values, period=4, copies=1):
        size = 40 + 5 * len(values)
        head = struct.pack(
            "<BBH5BIH", 3, 0, *self.start.timetuple()[:6], size, period * len(values)
        )
        records = (struct.pack("<BHBB", int(value), 91, 2, 0) * copies for value in values)
        return head.ljust(40, b"\0") + b"".join(records)

    def contec(self, values, offset=856, sample="<BB"):
        first = (struct.pack("<II", offset, 1) + b"Secret_Name").ljust(offset, b"\0")
        second = (struct.pack("<II", 1, 0) + "Secret".encode("utf-16-le")).ljust(200, b"\0")
        second += struct.pack("<7I", *self.start.timetuple()[:6], len(values))
        return first + second + b"".join(struct.pack(sample, int(value), 91) for value in values)

    def edf(self, channels, records, version=0, reserved="", count=-1, seconds=1):
        """`channels` are (label, lowest, highest, samples a record, reserved field)."""
        head = f"{version:<8}{'Secret_Name':160}{self.start:%d.%m.%y%H.%M.%S}"
        head += f"{256 * (len(channels) + 1):<8}{reserved:44}{count:<8}{seconds:<8}"
        head += f"{len(channels):<4}"
        rows = [(name, "", "", lo, hi, lo, hi, "", n, spare) for name, lo, hi, n, spare in channels]
        for field, width in enumerate((16, 80, 8, 8, 8, 8, 8, 80, 8, 32)):
            head += "".join(f"{row[field]:<{width}}" for row in rows)
        return head.encode() + b"".join(records)

    def wmedf(self, values, lowest=-128):
        channels = [
            ("Pressure", -32768, 32767, 5, "#2"),
            ("Leak", 0, 255, 1, "#1"),
            ("SpO2", lowest, lowest + 255, 1, "#1"),
            ("HeartFrequency", 0, 255, 1, "#1"),
        ]
        records = [struct.pack("<5h3B", *[90] * 5, 80, int(value), 91) for value in values]
        return self.edf(channels, records, version=1, reserved="#s".rjust(44))

    def gzip(self, content):
        return gzip.compress(content, mtime=0)

    def zip(self, members, method=zipfile.ZIP_DEFLATED):
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w") as archive:
            for name, content in members.items():
                archive.writestr(zipfile.ZipInfo(name), content, method)
        return packed.getvalue()

    def xlsx(self, *sheets):
        book, packed = openpyxl.Workbook(write_only=True), io.BytesIO()
        for rows in sheets:
            sheet = book.create_sheet()
            for row in rows:
                sheet.append(row)
        book.save(packed)
        return packed.getvalue()


@pytest.fixture
def layouts():
    return Layouts()


@pytest.fixture
def write_bytes(tmp_path):
    def write(name, content):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write
