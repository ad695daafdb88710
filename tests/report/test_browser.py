import json

import numpy as np
import pytest

import hmirt_dask as hm
from tests.report.exam import AWKWARD, ITEMS, MARKUP, REVERSED


@pytest.fixture
def shown(browser, page):
    browser.get(page.as_uri())
    return browser


def find(browser, selector):
    return browser.find_elements("css selector", selector)


def column(browser, heading):
    return browser.execute_script(
        """const table = document.getElementById("item-table");
        const k = [...table.tHead.rows[0].cells].findIndex(c => c.textContent == arguments[0]);
        return [...table.tBodies[0].rows].filter(row => row.checkVisibility())
            .map(row => row.cells[k].textContent.trim());""",
        heading,
    )


def click(browser, heading):
    browser.find_element("xpath", f"//th/button[.='{heading}']").click()


def test_it_loads_whole_with_no_request_and_no_error(shown, page):
    events = [json.loads(entry["message"])["message"] for entry in shown.get_log("performance")]
    sent = [e["params"] for e in events if e["method"] == "Network.requestWillBeSent"]
    urls = {p["request"]["url"] for p in sent if p["documentURL"] == page.as_uri()}
    assert {url for url in urls if not url.startswith("data:")} == {page.as_uri()}
    assert shown.get_log("browser") == []
    widths = shown.execute_script("return [...document.images].map(i => i.naturalWidth)")
    assert len(widths) > 20
    assert min(widths) > 100
    assert shown.execute_script("return document.documentElement.scrollWidth <= innerWidth")
    assert shown.execute_script(
        "return [...document.links].every(link => document.querySelector(link.hash))"
    )


def test_the_verdict_and_the_flags_come_first(shown, fit):
    sections = find(shown, "section")
    order = "verdict flagged traits traces scores truth information persons items curves"
    assert [section.get_attribute("id") for section in sections] == order.split()
    assert sections[0].text == hm.summary(fit).attrs["verdict"]
    assert f"{REVERSED} negative" in sections[1].text


def test_names_stay_text(shown):
    assert shown.title == "Report on fit.zarr"
    assert len(find(shown, "script")) == 1
    assert not find(shown, "img[src=x]")
    assert set(AWKWARD) < set(column(shown, "item"))
    assert MARKUP in column(shown, "trait")


def test_sorting_by_number_and_by_text(shown, fit):
    rows = hm.summary(fit).to_dataframe().query("parameter == 'a'")
    slopes = rows.groupby("item")["mean"].first()
    for sign in (1, -1):
        click(shown, "a")
        names = column(shown, "item")
        assert sorted(names) == sorted(ITEMS)
        assert (sign * np.diff(slopes[names]) > -0.01).all()
        cells = [float(cell.split()[0]) for cell in column(shown, "a")]
        np.testing.assert_allclose(cells, slopes[names], atol=0.005)
    for _ in range(2):
        click(shown, "c")
        assert column(shown, "item")[0] == "z1", "empty cells go last either way"
    click(shown, "item")
    assert [n for n in column(shown, "item") if n[0] == "y"] == [f"y{k}" for k in range(11)]


def test_filtering_rows_and_curves(shown):
    find(shown, "#filter")[0].send_keys("Negative")
    assert column(shown, "item") == [REVERSED]
    assert [name.text for name in find(shown, "#curves figure:not([hidden]) b")] == [REVERSED]


def test_a_curve_shows_the_checks_values(shown, items):
    one = items.sel(item="z1")
    card = f"#item-{list(items['item'].values).index('z1')}"
    points = find(shown, f"{card} polyline")[0].get_dom_attribute("points")
    x, y = np.array([point.split(",") for point in points.split()], float).T
    np.testing.assert_allclose(1 - y / 360, one["curve"].interp(theta=x / 80 - 4), atol=0.002)
    dots = [1 - int(dot.get_dom_attribute("cy")) / 360 for dot in find(shown, f"{card} circle")]
    np.testing.assert_allclose(dots, one["observed"][one["count"] >= 5], atol=0.002)
