import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from apnea_torch._cli.kcomplex import main


def run(command):
    main(command.split())


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, sleep_eeg, bank):
    monkeypatch.chdir(tmp_path)
    np.savetxt("eeg.txt", sleep_eeg().samples, header="[CZ-A1]", comments="")
    Path("marks.txt").write_text("[scorer/CZ-A1]\n5.0\t1.0\n")
    Path("late.txt").write_text("50.0\t1.0\n")
    bank.save("bank.json")


def test_a_designed_bank_finds_its_example(capsys):
    run("design eeg.txt --marks marks.txt --out new.json --figures figures")
    assert Image.open("figures/shapelet-01.png").size == (880, 480)
    run("detect eeg.txt --bank new.json --threshold 0.9999 --out events.csv")
    events = np.genfromtxt("events.csv", delimiter=",", names=True)
    assert float(events["onset"]) == pytest.approx(5, abs=0.3)
    assert "1 found in 0.7 min" in capsys.readouterr().err


def test_inverting_an_inverted_file_gives_the_same_events(capsys, sleep_eeg):
    np.savetxt("inverted.txt", -sleep_eeg().samples)
    run("detect eeg.txt --bank bank.json --method correlation")
    upright = capsys.readouterr().out
    run("detect inverted.txt --bank bank.json --method correlation --invert")
    assert capsys.readouterr().out == upright
    assert len(upright.splitlines()) == 1 + 4


def test_the_experiments_print_their_tables(capsys):
    run("solvers eeg.txt --marks marks.txt --only hybr newton")
    assert "hybr > newton" in capsys.readouterr().out
    run("insertion eeg.txt --marks marks.txt")
    rows = [line.split()[:3] for line in capsys.readouterr().out.splitlines()]
    assert ["normalised", "shapelet", "1.000"] in rows


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("design eeg.txt --out new.json", "--marks"),
        ("design eeg.txt --marks late.txt --out new.json", "outside the signal"),
        ("design eeg.txt eeg.txt --marks marks.txt --out new.json", "one for each"),
        ("design eeg.txt --marks marks.txt --out marks.txt", "overwrite"),
        ("design eeg.txt --marks marks.txt --out new.json --solver linearmixing", "mark at 5 s"),
        ("detect eeg.txt --bank bank.json --channel O1", "no channel 'O1'"),
        ("detect eeg.txt --bank bank.json --out eeg.txt", "overwrite"),
        ("detect missing.edf --bank bank.json", "missing.edf"),
        ("detect eeg.txt --bank missing.json", "missing.json"),
        ("detect eeg.txt --bank marks.txt", "not a shapelet bank"),
        ("insertion eeg.txt --marks marks.txt --solver linearmixing", "for no pattern"),
        ("insertion eeg.txt --marks marks.txt --solver bfgs", "or any of"),
        ("solvers eeg.txt --marks marks.txt --only bfgs", "no such solver"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(capsys, command, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(SystemExit, match="1"):
        run(command)
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_the_module_runs_as_a_script():
    command = [sys.executable, "-m", "apnea_torch._cli.kcomplex", "--help"]
    root = Path(__file__).parents[2]
    assert "detect" in subprocess.check_output(command, cwd=root, text=True)
