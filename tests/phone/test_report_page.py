"""The report, in the browser that the page's tests use."""

import io

import numpy as np
from PIL import Image
from stored_nights import MUSE, muse, store_night

from streamsleep import load_night
from streamsleep.offline.report.page import render_report


def test_the_report_fits_a_narrow_phone_with_pictures_drawn_for_it(browser, tmp_path):
    store_night(tmp_path, muse(12), channels=MUSE, device="x" * 60)
    page = browser.new_page(viewport={"width": 360, "height": 740})
    page.set_content(render_report(load_night("last", tmp_path)))
    assert page.evaluate("Math.max(...[...document.querySelectorAll('*')].map(element => element.scrollWidth))") <= 360
    assert 360 < page.evaluate("document.images[0].naturalWidth") < 1000


def test_the_report_is_dark_red_in_night_mode_pictures_too(browser, tmp_path):
    store_night(tmp_path, muse(12), channels=MUSE)
    (path := tmp_path / "report.html").write_text(render_report(load_night("last", tmp_path)), encoding="utf-8")
    page = browser.new_page(viewport={"width": 360, "height": 740})
    page.goto(f"{path.as_uri()}#night")
    pixels = np.asarray(Image.open(io.BytesIO(page.screenshot(full_page=True))).convert("RGB"))
    assert pixels[..., 0].max() > 200 and pixels[..., 1:].max() < 80 and pixels.mean() < 20

    page.emulate_media(media="print")
    page.set_viewport_size({"width": 700, "height": 960})  # Letter paper, within its margins.
    box = page.locator("img").first.bounding_box()
    assert box["y"] + box["height"] < 960
