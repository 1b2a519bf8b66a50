"""`--uncertainty` and `--report`. The page is driven in headless Chromium, if there is one."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from helpers import command, pixels
from PIL import Image

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
NAME = "<img src=x onerror=alert(1)>&amp;.png"


def test_the_uncertainty_is_written_in_the_files_units_with_its_geometry(restore, capsys):
    clean = np.stack([pixels(150, dtype=float, white=3000)] * 4)
    y = np.random.default_rng(0).normal(clean + 500, 100).astype(np.uint16)
    calibration = {"axes": "ZYX", "spacing": 2, "unit": "um"}
    tifffile.imwrite("a.tif", y, imagej=True, resolution=(4, 4), metadata=calibration)
    words = "restore a.tif --out b.tif --uncertainty u.tif --tile 128"
    said = command(capsys, *words.split())[1]
    with tifffile.TiffFile("u.tif") as file:
        deviation = file.asarray()
        assert (deviation.dtype, file.imagej_metadata["spacing"]) == (np.float32, 2)
    expected = np.sqrt(np.mean(deviation**2))
    assert float(re.search(r"or ([\d.]+) in its units", said)[1]) == pytest.approx(
        expected, rel=0.01
    )
    assert expected == pytest.approx(np.std(tifffile.imread("b.tif") - clean), rel=0.3)


def test_no_further_output_replaces_an_input_or_another_output(restore):
    tifffile.imwrite("a.tif", pixels())
    for more, cause in (
        ("--uncertainty a.tif", "would replace an input"),
        ("--report a.tif", "would replace an input"),
        ("--uncertainty b.tif", "would both be written"),
        ("--uncertainty u.png", "format for floats"),
    ):
        assert cause in restore("a.tif", "--out", "b.tif", *more.split(), code=1)


def test_evaluate_reports_the_three_figures(restore, capsys):
    Image.fromarray(pixels(96)).save("a.png")
    said = command(capsys, "evaluate", "--data", "a.png")[1]
    pattern = r"([\d.]+) dB off .*, ([\d.]+)% within two deviations, rank correlation ([\d.]+)"
    off, covered, rank = map(float, re.search(pattern, said).groups())
    assert (off < 1.5, 90 < covered < 99, rank > 0.6) == (True, True, True)


def test_a_large_noisy_picture_stays_within_its_budget(restore):
    Image.fromarray(np.random.default_rng(0).integers(0, 256, (700, 900), np.uint8)).save("a.png")
    restore("a.png", "--out", "b.png", "--report", "r.html", "--sigma", 0.1, "--tol", 0.01)
    page = Path("r.html").read_text("utf-8")
    assert len(page) < 2_000_000
    assert ("reduced 2 times" in page, "at full size" in page) == (True, True)


@pytest.fixture
def page():
    if CHROMIUM is None:
        pytest.skip("needs Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=CHROMIUM,
            args=["--disable-background-networking", "--disable-component-update"],
            chromium_sandbox=hasattr(os, "geteuid") and os.geteuid() != 0,
        )
        yield browser.new_context(offline=True).new_page()
        browser.close()


def test_the_page_works_offline_and_keeps_names_as_text(restore, page):
    Path("in").mkdir()
    Image.fromarray(pixels(48, sigma=0.1)).save(f"in/{NAME}")
    tifffile.imwrite(
        "in/stack.tif", np.stack([pixels(20)] * 6), imagej=True, metadata={"axes": "ZYX"}
    )
    Path("in/void.png").touch()
    restore("in", "--out", "out", "--report", "r.html", "--uncertainty", "u", code=1)
    events = []
    for kind in ("pageerror", "dialog", "console"):
        page.on(kind, lambda event: events.append(event))
    page.on("request", lambda r: r.url.startswith(("file:", "data:")) or events.append(r.url))
    page.goto(Path("r.html").resolve().as_uri())
    text = page.inner_text("body")
    wanted = NAME, "torchfp restore in --out out", "white noise", "the file is empty", "Convergence"
    assert all(part in text for part in (*wanted, "z = 3", "y = 10", "x = 10"))
    assert page.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 16

    view = page.locator(".view").first
    frame, shots = view.locator(".compare .frame"), []
    for position in ("0", "100"):
        view.locator(".split").fill(position)
        frame.screenshot(path="shot.png")
        shots.append(
            np.asarray(Image.open("shot.png").convert("L").resize((48, 48), Image.NEAREST), float)
        )
    for shot, name in zip(shots, (f"out/{NAME}", f"in/{NAME}"), strict=True):
        assert np.median(np.abs(shot - np.asarray(Image.open(name)))) < 1

    removed = view.locator("img[alt=removed]")
    before = removed.bounding_box()
    view.locator(".zoom").fill("2")
    zoomed = removed.bounding_box()
    assert zoomed["width"] == pytest.approx(4 * before["width"])
    frame.drag_to(frame, source_position={"x": 50, "y": 50}, target_position={"x": 150, "y": 50})
    assert removed.bounding_box()["x"] > zoomed["x"] + 10
    assert not events
