"""The labels of sleep laboratories' programs are found beside a recording, or else named."""

from datetime import datetime

import numpy as np
import pytest

from apnea_torch import Event, read_night
from apnea_torch._io.discovery import find_recordings
from apnea_torch._io.leftovers import describe, passed_over

EVENT = (Event(40, 20, "hypopnea"),)
REMLOGIC = ["23:50:00\tSLEEP-S0\t30", "23:50:30\tSLEEP-S2\t30", "23:50:40\tHYPOPNEA\t20"]
REMLOGIC += ["23:51:00\tSLEEP-REM\t30", "23:51:05\tMCAP-A1\t4", "23:51:30\tSLEEP-MT\t30"]
RML = """<PatientStudy xmlns="http://www.respironics.com/PatientStudy.xsd">
<Acquisition><Sessions><Session><RecordingStart>{}</RecordingStart></Session></Sessions>
</Acquisition><ScoringData><Events>
<Event Family="Respiratory" Type="Hypopnea" Start="40" Duration="20"/>
<Event Family="Cardiac" Type="LongRR" Start="45"/>
<Event Family="SpO2" Type="RelativeDesaturation" Start="55" Duration="9">
<O2Before>96</O2Before><O2Min>91</O2Min></Event></Events><StagingData>
<MachineStaging><NeuroAdultAASMStaging><Stage Type="REM" Start="0"/></NeuroAdultAASMStaging>
</MachineStaging><UserStaging><NeuroRKStaging><Stage Type="NotScored" Start="0"/></NeuroRKStaging>
<NeuroAdultAASMStaging><Stage Type="Wake" Start="0"/><Stage Type="NonREM2" Start="30"/>
<Stage Type="NotScored" Start="90"/></NeuroAdultAASMStaging></UserStaging>
</StagingData></ScoringData></PatientStudy>"""


def labels_of(night):
    return night.events, np.flatnonzero(night.asleep).tolist(), night.notes


@pytest.mark.parametrize(
    ("signal", "gap"), [("SPO2  ", "  "), ("SPO2  ", " "), ("SPO2 Signal ", " "), ("SpO2 ", "  ")]
)
def test_domino_files_are_paired_however_their_names_are_spaced(write_text, signal, gap):
    head = ["Signal ID: a", ""]
    events = "15.01.2024 23:50:40,000-23:51:00,000; 20;Hypopnea; N2"
    stages = ["15.01.2024 23:50:00,000; Wake", "15.01.2024 23:50:30,000; N2"]
    write_text(f"Flow Events{gap}- 15.01.2024.txt", [*head, events])
    write_text(f"Sleep profile{gap}- 15.01.2024.txt", [*head, *stages])
    write_text(f"Flow Events{gap}- 14.01.2024.txt", [*head, events.replace(":40,", ":45,")])
    rows = [f"15.01.2024 23:5{i // 60}:{i % 60:02},000; 96" for i in range(120)]
    path = write_text(f"{signal}- 15.01.2024.txt", ["Signal Type: SPO2_Type", "Data:", *rows])
    assert labels_of(read_night(path)) == (EVENT, list(range(30, 60)), ())


@pytest.mark.parametrize(
    ("header", "before"),
    [
        ("Sleep Stage\tPosition\tTime [hh:mm:ss]\tEvent\tDuration[s]", "S2\tUnknown Position\t"),
        ("Heure [hh:mm:ss]\tEvénement\tDurée[s]", ""),
        ("Zeit [hh:mm:ss]\tEreignis\tDauer[s]", ""),
    ],
)
def test_remlogic_gives_events_and_stages(write_edf, write_text, spo2, header, before):
    title = ["RemLogic Event Export", "Patient:\tX", "", "Events Included:", "HYPOPNEA", ""]
    write_text("night.txt", [*title, header, *(before + row for row in REMLOGIC)], "cp1252")
    assert labels_of(read_night(write_edf(SpO2=spo2))) == (EVENT, list(range(30, 90)), ())


def test_alice_gives_events_depths_and_the_scorers_stages(write_edf, write_text):
    path = write_edf(SpO2=np.full(300, 96))
    write_text("night.rml", [RML.format("2001-01-01T23:50:00")])
    assert labels_of(read_night(path, hypopneas="desat4")) == (EVENT, list(range(30, 90)), ())
    write_text("night.rml", [RML.format("2024-01-15T23:49:50")])
    night = read_night(path)
    assert night.events == (Event(30, 20, "hypopnea"),)
    assert "10 s apart" in night.notes[0]


def test_one_resmed_event_file_serves_the_sessions_after_it(write_edf, spo2):
    starts = [datetime(2024, 1, 15, 21), datetime(2024, 1, 15, 23), datetime(2024, 1, 16, 1)]
    starts.append(datetime(2024, 1, 17, 1))
    marks = [(0, 0, "Recording starts"), (7200 + 8 + 115, 15, "Obstructive Apnea")]
    write_edf("20240115_225952_EVE.edf", datetime(2024, 1, 15, 22, 59, 52), marks)
    nights = [read_night(write_edf(f"{at:%Y%m%d_%H%M%S}_SAD.edf", at, SpO2=spo2)) for at in starts]
    assert [night.scored for night in nights] == [False, True, True, False]
    assert [night.events for night in nights[1:3]] == [(), (Event(100, 15, "apnea"),)]
    assert ["earlier session" in str(night.notes) for night in nights[1:3]] == [False, True]


@pytest.mark.parametrize("name", ["night.txt", "night.evt", "night.events.json", "night.rml"])
def test_labels_that_are_not_understood_are_named_with_their_night(write_edf, write_text, name):
    write_text(name, ["Katkos alkoi", "ja loppui"])
    night = read_night(write_edf(SpO2=np.full(60, 96)))
    assert not night.scored
    assert night.notes == (f"{name} is named like this night's labels, but was not understood.",)


def test_one_faulty_file_of_labels_does_not_cost_the_others(write_edf, write_text, spo2):
    write_text("night.events.csv", ["onset,duration,kind", "40,20,hypopnea"])
    write_text("night.stages.csv", ["wreckage"])
    write_text("night.flags.csv", ["onset,duration,flag", "90000,30,0", "90030,30,1"])
    night = read_night(write_edf(SpO2=spo2), labels="try")
    assert night.events == EVENT
    assert ["night.flags.csv" in night.notes[0], "night.stages.csv" in night.notes[1]] == [True] * 2


def test_every_file_of_a_folder_is_a_recording_or_used_or_named(
    tmp_path, layouts, write_bytes, spo2
):
    signal, events = "time,spo2\n0,95\n1,96", "onset,duration\n0,10"
    recordings = {
        "07_SpO2.csv": signal,
        "20240314233000": b"\x05" + bytes(99),  # Named like a recording, so it must fail aloud.
        "a.dat": layouts.viatom(spo2),
        "b.log": signal,
        "c.out": "03/14/24 23:30:00 SpO2=096 PR=064",
        "cut.zip": layouts.zip({"a.csv": signal})[:-9],
        "d.spoR": bytes(range(99)),
    }
    others = {
        "07_HR.csv": ("time,pulse\n0,60\n1,61", "other signals"),
        "e.events.csv": (events, "belong to no recording"),
        "e.annot": ("Katkos", "not understood"),
        "e.json": ('{"spo2": [95, 96]}', "JSON"),
        "e.pdf": (b"%PDF" + bytes(range(99)), "not in a known format"),
        "e.docx": (layouts.zip({"word/document.xml": "<a/>"}), "archives with no recording"),
        "e.py": ("time, spo2 = load()\nprint(spo2)", "no SpO2 column"),
        "people.xlsx": (layouts.xlsx([["date", "mean SpO2"], [2024, 95]]), "no SpO2 column"),
    }
    for name, content in (recordings | {n: c for n, (c, _) in others.items()}).items():
        write_bytes(name, content)
    write_bytes("b.events.csv", events)
    found = find_recordings(tmp_path)
    assert [path.name for path in found] == list(recordings)
    reasons = {p.name: why for why, paths in passed_over(tmp_path, found).items() for p in paths}
    assert reasons.keys() == others.keys()
    assert all(why in reasons[name] for name, (_, why) in others.items())


def test_many_files_are_counted_but_labels_are_all_named(tmp_path, write_bytes):
    for i in range(30):
        write_bytes(f"{i:02}.png", bytes(range(99)))
        write_bytes(f"{i:02}.events.csv", "onset,duration\n0,10")
    labels, pictures = describe(tmp_path, passed_over(tmp_path, []))
    assert labels.count(".events.csv") == 30
    assert pictures.endswith("18.png, 19.png and 10 more (10 .png)")
