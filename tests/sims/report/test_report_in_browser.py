"""Reports in headless Chromium, from a file and with no network."""

import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

import report_cases as cases

OFFLINE = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]


@pytest.fixture(scope="module")
def browser():
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    if (path := next(found, None)) is None:
        stop = pytest.fail if os.environ.get("FLEXCOSIM_NEEDS_BROWSER") else pytest.skip
        stop("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=OFFLINE)


@contextmanager
def opened(browser, results, folder, width=1200):
    """Fails on anything that the page logs, raises, alerts or asks the network for."""
    address, mishaps = results.report(folder / "report.html").as_uri(), []
    with browser.new_context(offline=True, viewport={"width": width, "height": 800}) as context:
        page = context.new_page()
        page.set_default_timeout(120_000)
        page.on("console", lambda message: mishaps.append(message.text))
        page.on("pageerror", lambda error: mishaps.append(error))
        page.on("dialog", lambda dialog: (mishaps.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda sent: sent.url == address or mishaps.append(sent.url))
        page.goto(address)
        page.wait_for_selector("body[data-drawn]")
        assert page.locator("figure:has(.main-svg)").count() == len(results.figures)
        yield page
    assert mishaps == []


def drawn(page, name, call):
    page.locator(f"#figure-{name} code", has_text=call).wait_for()
    return page.locator(f"#figure-{name} .plot").evaluate("plot => plot.data")


def test_the_demo_opens_and_follows_its_slider(browser, tmp_path):
    results = cases.demo()
    buses, market = results.tables["buses"], results.tables["market"].set_index("ptu")
    with opened(browser, results, tmp_path) as page:
        assert f"spent {results.summary['cost']:,.0f}." in page.inner_text(".answer")
        page.select_option("#figure-grid select", "country")
        for keys, ptu, time in ((["End"], 4, "12:45"), (["Home", "ArrowRight"], 2, "12:15")):
            for key in keys:
                page.press("#ptu", key)
            voltages = drawn(page, "grid", f'of="country", ptu={ptu}')[-1]["marker"]["color"]
            metered = buses[(buses.ptu == ptu) & (buses.operator == "country")].voltage_pu
            assert voltages == pytest.approx(list(metered), abs=1e-4)
            assert len(drawn(page, "convergence", f"ptu={ptu}")[0]["x"]) == market.rounds[ptu]
            assert page.inner_text(".slider output") == f"PTU {ptu} (2025-05-14 {time} CEST)"


def test_a_users_text_stays_text(browser, tmp_path):
    with opened(browser, cases.marked_up(), tmp_path, width=390) as page:
        assert page.inner_text("h1") == cases.DESCRIPTION
        assert cases.MARKUP in page.locator("#figure-need .legendtext").all_text_contents()
        assert cases.MARKUP in page.locator("#figure-sequence .xtick").all_text_contents()
        assert page.input_value("#figure-dso_import select") == cases.MARKUP
        assert cases.MARKUP in page.locator("td").all_text_contents()
        assert page.locator("img, b").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") == 390


@pytest.mark.parametrize("kind", [cases.audit, cases.comparison])
def test_reports_without_a_day_open_too(browser, tmp_path, kind):
    with opened(browser, kind(), tmp_path) as page:
        assert page.locator("h3").all_inner_texts() == list(kind().figures.values())
