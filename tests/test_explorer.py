"""The page that explores a feeder, in Chromium: in a report that is opened offline, and live."""

import re
import time
from contextlib import closing

import pytest
from playwright.sync_api import expect, sync_playwright

import pydsse
from tests.live import FakePmu, data_frame, program, served, until, write_site

pytestmark = pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
TAG = '</script><img src=x onerror="document.title=1">'


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program("chromium"))


@pytest.fixture(params=[1_280, 380], ids=["wide", "narrow"])
def page(browser, request):
    own, faults = browser.new_page(viewport={"width": request.param, "height": 900}), []
    own.on("pageerror", lambda error: faults.append(error))
    own.on(
        "console",
        lambda said: (
            said.type == "error" and "ERR_CONN" not in said.text and faults.append(said.text)
        ),
    )
    yield own
    assert own.evaluate("document.documentElement.scrollWidth") <= request.param
    own.close()
    assert not faults


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    bias = {"cause": "bias", "kind": "p_flow", "bus": 6, "to_bus": 7, "size_pct": 20, "time_s": 4}
    readings = pydsse.simulate(duration_s=14, incidents=[bias], truth="python").readings
    is_biased = readings.eval("kind == 'p_flow' and bus == 6") & (readings["to_bus"] == 7)
    readings["meter"] = is_biased.fillna(False).map({True: TAG, False: ""})
    out = tmp_path_factory.mktemp("report") / "out"
    return pydsse.estimate("case33bw", readings, every_s=1, out=out), out / "report.html"


def click_on(page, selector, number):
    (own := page.locator(selector).nth(number)).scroll_into_view_if_needed()
    box = own.bounding_box()
    page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)


def test_the_report_shows_the_numbers_of_the_tables_and_leads_to_an_event(page, result):
    (found, report), requests = result, []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(report.as_uri())
    page.locator("#slider").fill("3")
    row = found.states.query("bus == 18").iloc[3]
    click_on(page, "#map .bus", 17)
    expect(page.locator("#chosen")).to_have_text("Bus 18")
    value, _, bar = page.locator("#values").inner_text().split()[1:4]
    assert (float(value), float(bar)) == pytest.approx(
        (row["vm_pu"], 1.96 * row["vm_sigma_pu"]), abs=6e-5
    )
    expect(page.locator("#plots .u-legend")).not_to_contain_text("vm")
    weakest = page.locator("#map .bus").nth(17).get_attribute("stroke")
    assert weakest != page.locator("#map .bus").first.get_attribute("stroke")
    page.select_option("#colour", "loading")
    click_on(page, "#map .line", 0)
    expect(page.locator("#chosen")).to_have_text("1 → 2, branch 1")
    assert float(page.locator("#values").inner_text().split()[1]) == pytest.approx(
        found.flows.query("branch == 1")["p_mw"].iloc[3], abs=1e-3
    )
    expect(page.locator("#plots canvas")).to_have_count(2)
    expect(page.locator("#plots .u-legend").first).to_contain_text("p_flow 1→2")
    page.locator("#findings button").first.click()
    expect(page.locator("#chosen")).to_have_text(f"Meter {TAG}")
    assert (
        0
        <= float(page.locator("#when").inner_text().split()[0]) - found.events["raised"][0] + 1e-3
        < 1.01
    )
    estimate, reading = map(float, re.findall(r": ([\d.]+)", page.locator("#values").inner_text()))
    assert reading / estimate == pytest.approx(1.2, abs=0.06)  # though it is left out
    page.fill("#find", "25")
    expect(page.locator("#chosen")).to_have_text("Bus 25")
    assert page.title().startswith("Estimate") and all(
        url.startswith(("file:", "data:")) for url in requests
    )


@pytest.mark.parametrize("page", [380], indirect=True)
def test_the_live_page_follows_the_estimates_and_the_sources(page, tmp_path):
    with closing(FakePmu()) as pmu:
        site = write_site(
            tmp_path, f'[[source]]\nurl = "c37118://127.0.0.1:{pmu.port}"\nidcode = 7'
        )
        with served(site) as live:
            page.goto(f"http://127.0.0.1:{live.port}")
            expect(page.locator("#notice")).to_contain_text("No estimate yet", timeout=60_000)
            until(lambda: pmu.client).sendall(data_frame(start := int(time.time())))
            expect(page.locator("#when")).to_contain_text(f":{start % 60:02} UTC", timeout=180_000)
            expect(page.locator("#sources")).to_contain_text("1 unlisted")
            page.fill("#find", "farm/<b>P")
            expect(page.locator("#chosen")).to_have_text("Meter farm/<b>P")
    expect(page.locator("#notice")).to_contain_text("does not answer")
