"""The report, in the browser that the page's tests use."""

from stored_nights import MUSE, muse, store_night

from streamsleep import load_night
from streamsleep.offline.report.page import render_report


def test_the_report_fits_a_narrow_phone_with_pictures_drawn_for_it(browser, tmp_path):
    store_night(tmp_path, muse(12), channels=MUSE, device="x" * 60)
    page = browser.new_page(viewport={"width": 360, "height": 740})
    page.set_content(render_report(load_night("last", tmp_path)))
    assert page.evaluate("Math.max(...[...document.querySelectorAll('*')].map(element => element.scrollWidth))") <= 360
    assert 360 < page.evaluate("document.images[0].naturalWidth") < 1000
