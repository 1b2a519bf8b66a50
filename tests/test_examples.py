"""The examples at small size, and every Python snippet of the manual."""

import re
from pathlib import Path

import pytest
from helpers import events, script
from PIL import Image

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python\n" in page.read_text("utf-8")
]


def example(name):
    return script(f"examples/{name}.py")["main"]


def test_averaged_denoiser():
    before, after = example("averaged_denoiser")(steps=60)
    assert after > before + 3


def test_unet_prior():
    before, after, certificate = example("unet_prior")(steps=60)
    assert (certificate.evidence, certificate.sensitivity is not None) == ("proved", True)
    assert after > before + 1


def test_monotone_classifier():
    accuracy, radius = example("monotone_classifier")(epochs=2)
    assert accuracy > 0.8
    assert radius > 0.1


def test_unrolled_vs_equilibrium():
    scores = example("unrolled_vs_equilibrium")(steps=2)
    assert min(scores["unrolled"], scores["equilibrium"]) > scores["blurred"]


def test_own_operator():
    before, after = example("own_operator")(side=48)
    assert after > before + 10


def test_mri():
    scores = example("mri")(side=48)
    assert min(scores["tv"], scores["guided"]) > scores["zero filling"] + 1


def test_paper_plot(tmp_path):
    cycling, *others = example("paper_plot")(tmp_path / "plot.png").values()
    assert cycling > 0.1
    assert max(others) < 1e-2
    assert Image.open(tmp_path / "plot.png").width > 300


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    snippets, scope = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL), {}
    assert snippets
    for snippet in snippets:
        exec(compile(snippet, page.name, "exec"), scope)


def test_the_api_reference_is_current_and_describes_every_argument():
    reference = script("api_reference.py")
    assert not list(reference["undescribed"]())
    assert reference["page"]() == reference["PAGE"].read_text("utf-8")


@pytest.mark.parametrize(("name", "side"), [("modl", 24), ("limited_angle", 16)])
def test_the_networks_of_the_examples_beat_their_starts(name, side):
    plain, trained = example(name)(steps=3, side=side).values()
    assert trained > plain + 1
    assert len((ROOT / f"scripts/examples/{name}.py").read_text("utf-8").splitlines()) <= 60


def test_the_three_watched_runs_are_what_they_are_called(tmp_path):
    example("watching")(tmp_path, 100)
    radii = [
        max(event.value for event in events(tmp_path / name).Scalars("train/spectral_radius"))
        for name in ("healthy", "stalling", "diverging")
    ]
    assert radii[0] < 0.81 < 0.95 < radii[1] < 1 < radii[2]
