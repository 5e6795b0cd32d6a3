"""The binary files of oximeters and of PAP machines."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from apnea_torch import InputError, read_night

RESMED = [("SpO2.1s", -1, 100, 60, ""), ("Crc16", -32768, 32767, 1, "")]


@pytest.mark.parametrize("name", ["20240314235004", "ring.dat", "ring.csv"])
@pytest.mark.parametrize(("period", "copies"), [(4, 1), (2, 1), (4, 2)])
def test_a_viatom_file_is_read_under_any_name(layouts, write_bytes, spo2, name, period, copies):
    night = read_night(write_bytes(name, layouts.viatom([*spo2, 255], period, copies)))
    assert_array_equal(night.spo2[::period], [*spo2, np.nan])
    assert (len(night.spo2), night.start, night.notes) == (1201 * period, layouts.start, ())


@pytest.mark.parametrize("offset", [856, 1056])
def test_a_contec_file_is_read_without_its_texts(layouts, write_bytes, spo2, offset):
    night = read_night(write_bytes("finger.bin", layouts.contec([127, *spo2], offset)))
    assert_array_equal(night.spo2, [np.nan, *spo2])
    assert (night.start, night.channel, night.notes) == (layouts.start, "SpO2", ())


@pytest.mark.parametrize("layout", ["viatom", "contec"])
def test_a_file_may_be_padded_or_lack_its_last_sample_but_not_half(
    layouts, write_bytes, spo2, layout
):
    raw = getattr(layouts, layout)(spo2)
    whole = read_night(write_bytes("a", raw)).spo2
    assert_array_equal(read_night(write_bytes("a", raw + bytes(512))).spo2, whole)
    assert "read the 1,199" in read_night(write_bytes("a", raw[:-1])).notes[0]
    with pytest.raises(InputError, match="its header states 1,200"):
        read_night(write_bytes("a", raw[: len(raw) // 2]))
    with pytest.raises(InputError, match="1,200"):
        read_night(write_bytes("a", raw + raw))


def test_a_layout_that_only_resembles_a_known_one_is_refused(layouts, write_bytes, spo2):
    for raw, cause in (
        (layouts.contec(spo2, sample="<HI"), "Contec layout that is not known"),
        (layouts.viatom(spo2, period=3), "do not fit its duration"),
        (b"\x05" + layouts.viatom(spo2)[1:], r"Viatom \(version 3\)"),
        (layouts.wmedf(spo2).replace(b"#2", b"  "), "Loewenstein"),
    ):
        with pytest.raises(InputError, match=cause):
            read_night(write_bytes("a", raw))


@pytest.mark.parametrize("lowest", [-128, 0])
def test_each_loewenstein_channel_is_read_at_its_own_width(layouts, write_bytes, spo2, lowest):
    night = read_night(write_bytes("a.wmedf", layouts.wmedf(spo2, lowest)))
    assert_array_equal(night.spo2, spo2)
    assert night.start == layouts.start
    with pytest.raises(InputError, match="Was an oximeter attached"):
        read_night(write_bytes("a.wmedf", layouts.wmedf(0 * spo2, lowest)))


def test_sound_files_with_no_samples_are_not_called_damaged(layouts, write_bytes):
    channels = [RESMED[1], ("EDF Annotations", -32768, 32767, 16, "")]
    record = b"\0\0" + b"+0\x14\x14\0+0\x150\x14Recording starts\x14".ljust(32, b"\0")
    for raw, cause in (
        (layouts.edf(channels, [record], reserved="EDF+D", count=1, seconds=0), "only annotations"),
        (layouts.edf(RESMED, [], seconds=60), "a header and no samples"),
        (layouts.viatom([]), "a header and no samples"),
    ):
        with pytest.raises(InputError, match=cause) as refusal:
            read_night(write_bytes("a.edf", raw))
        assert "is damaged" not in str(refusal.value)
