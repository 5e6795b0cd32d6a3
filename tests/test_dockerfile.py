"""The Dockerfile, as far as it can be followed without Docker."""

import getpass
import os
import shlex
import stat
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the image is Linux")

ROOT = Path(__file__).resolve().parents[1]


def instructions(name):
    lines = (ROOT / "Dockerfile").read_text().replace("\\\n", " ").splitlines()
    return [shlex.split(line)[1:] for line in lines if line.startswith(f"{name} ")]


def environment():
    return dict(word.split("=", 1) for words in instructions("ENV") for word in words)


def test_any_uid_can_reach_and_write_the_home_and_the_working_folder(tmp_path):
    # As the base image's useradd would leave it.
    (tmp_path / "home").mkdir()
    (tmp_path / "home").chmod(0o755)
    (tmp_path / "home/apnea").mkdir(0o700)
    for words in instructions("RUN"):
        if words[0] == "install":
            subprocess.run([f"{tmp_path}{w}" if w[0] == "/" else w for w in words], check=True)
    for folder in map(Path, (environment()["HOME"], instructions("WORKDIR")[-1][0])):
        inside = folder.relative_to("/")
        assert (tmp_path / inside).stat().st_mode & stat.S_IRWXO == stat.S_IRWXO
        assert all((tmp_path / up).stat().st_mode & stat.S_IXOTH for up in inside.parents[:-1])


def test_a_uid_without_an_account_has_a_name_and_a_home(monkeypatch):
    monkeypatch.setattr(os, "environ", environment())
    monkeypatch.setattr(os, "getuid", lambda: 54321)
    assert (getpass.getuser(), Path.home()) == ("apnea", Path("/home/apnea"))


def test_triton_finds_a_c_compiler_and_its_headers():
    installed = {word for words in instructions("RUN") if "apt-get" in words for word in words}
    assert {"gcc", "libc6-dev"} <= installed
