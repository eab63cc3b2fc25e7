"""Text has the contrast that WCAG 2 asks of small text, by day and in night mode."""

import pytest
from audience import TOKENS, Servers
from live_runs import eeg
from page_visits import expect, review, shows_epochs, tell_alarm, tell_night, visit
from stored_nights import store_night

from streamsleep.phone.library import Library

FAINT_TEXTS = """() => {
  const parts = (colour) => colour.match(/[\\d.]+/g).map(Number);
  const linear = (part) => (part <= 10 ? part / 3294.6 : ((part / 255 + 0.055) / 1.055) ** 2.4);
  const light = ([r, g, b]) => 0.2126 * linear(r) + 0.7152 * linear(g) + 0.0722 * linear(b) + 0.05;
  const hasText = (node) => [...node.childNodes].some((child) => child.nodeType === 3 && child.data.trim());
  const shown = [...document.body.querySelectorAll("*")].filter((node) => hasText(node) && node.checkVisibility());
  return shown.filter((node) => !node.closest(":disabled")).filter((node) => {
    const styles = [];
    for (let outer = node; outer; outer = outer.parentElement) styles.push(getComputedStyle(outer));
    const back = styles.map((style) => parts(style.backgroundColor)).find((colour) => colour[3] !== 0);
    const opacity = styles.reduce((product, style) => product * style.opacity, 1);
    const own = parts(node instanceof SVGElement ? styles[0].fill : styles[0].color);
    const ratio = light(own.map((part, n) => opacity * part + (1 - opacity) * back[n])) / light(back);
    return Math.max(ratio, 1 / ratio) < 4.5;
  }).map((node) => node.outerHTML);
}"""


@pytest.mark.parametrize("night_mode", ["false", "true"], ids=["day", "night"])
def test_no_text_is_faint(page, tmp_path, night_mode):
    store_night(tmp_path, eeg(3))
    page.add_init_script(f"localStorage.night = '{night_mode}'")
    page.set_viewport_size({"width": 1280, "height": 800})
    with Servers(library=Library(tmp_path)) as servers:
        tell_night(servers, "WW123RRU2222", age_s=120)
        tell_alarm(servers, "band", in_s=900)
        visit(page, servers, TOKENS.control)
        shows_epochs(page, 12)
        assert page.evaluate(FAINT_TEXTS) == []
        page.click("#to-nights")
        expect(page.locator("#night-list li")).to_have_count(1)
        assert page.evaluate(FAINT_TEXTS) == []
        review(page, servers)
        assert page.evaluate(FAINT_TEXTS) == []
