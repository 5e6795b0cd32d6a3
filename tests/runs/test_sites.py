import pytest

from apnea_torch import load_detector


def test_a_site_is_left_out_and_reported_by_settings(command, refusal, tmp_path):
    sites = [
        f"+data.sites.{name}={{layout:synthetic,nights:4,hours:1.2,seed:{seed},oximeters:varied}}"
        for seed, name in enumerate("abc")
    ]
    quick = ["data=sites", *sites, "classifier=elm", "learner.iterations=1", "dictionary.atoms=16"]
    metrics = command("train", tmp_path / "b", *quick, "split.leave_out=b")
    assert {site: own["minute"]["count"] for site, own in metrics["sites"].items()} == {
        "b": metrics["minute"]["count"]
    }
    provenance = load_detector(tmp_path / "b" / "model.safetensors").provenance
    assert metrics["data"]["nights"] == 4
    assert provenance["training_nights"] + provenance["validation_nights"] == 8
    assert "Choose from: a, b, c" in refusal("train", tmp_path / "d", *quick, "split.leave_out=d")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("data=sites", "data.sites is empty"),
        ("data=sites +data.sites.a.layout=shs", "Choose from: apnea_ecg"),
        ("data=sites +data.sites.a.rot=x", "Its settings are: layout, root"),
        ("data=sites +data.sites.a.root=nowhere", "Site a: "),
        ("data.nights=4 data.hours=1 split.leave_out=a", "It needs data=sites"),
    ],
)
def test_a_wrong_site_is_named(refusal, tmp_path, overrides, message):
    assert message in refusal("train", tmp_path, *overrides.split())
