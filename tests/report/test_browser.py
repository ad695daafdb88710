import json

import numpy as np
import pytest
from scipy.special import ndtr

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
    browser.find_element("xpath", f"//*[@id='item-table']//th/button[.='{heading}']").click()


def test_it_loads_whole_with_no_request_and_no_error(shown, page):
    events = [json.loads(entry["message"])["message"] for entry in shown.get_log("performance")]
    sent = [e["params"] for e in events if e["method"] == "Network.requestWillBeSent"]
    urls = {p["request"]["url"] for p in sent if p["documentURL"] == page.as_uri()}
    assert {url for url in urls if not url.startswith("data:")} == {page.as_uri()}
    assert shown.get_log("browser") == []
    widths = shown.execute_script("return [...document.images].map(i => i.naturalWidth)")
    assert len(widths) > 15
    assert min(widths) > 100
    assert shown.execute_script("return document.documentElement.scrollWidth <= innerWidth")
    assert shown.execute_script(
        "return [...document.links].every(link => document.querySelector(link.hash))"
    )


def test_findings_come_first_and_the_sampler_last(shown, fit):
    sections = find(shown, "section")
    order = "unsettled findings scores items truth sampler"
    assert [section.get_attribute("id") for section in sections] == order.split()
    assert sections[0].text.startswith("Not converged")
    assert "--resume --draws" in sections[0].text
    assert f"1 item working backwards. Abler subjects do worse on {REVERSED}." in sections[1].text
    assert hm.summary(fit).attrs["verdict"].splitlines()[0] in sections[-1].text


@pytest.mark.parametrize(("media", "width"), [("screen", 360), ("print", 695)])
def test_nothing_spills_from_a_phone_or_from_paper(shown, media, width):
    size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    shown.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    shown.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": media})
    try:
        assert shown.execute_script("return document.documentElement.scrollWidth") <= width
    finally:
        shown.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
        shown.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})


def test_names_stay_text(shown):
    assert shown.title == "Report on fit.zarr"
    assert len(find(shown, "script")) == 1
    assert not find(shown, "img[src=x]")
    assert set(AWKWARD) < set(column(shown, "item"))
    assert MARKUP in column(shown, "trait")


def test_sorting_by_number_and_by_text(shown, fit):
    rows = hm.summary(fit, logistic=True).to_dataframe().query("parameter == 'b' and flag == ''")
    wanted = rows.set_index("item")["logistic"]
    for sign in (1, -1):
        click(shown, "difficulty")
        cells = dict(zip(column(shown, "item"), column(shown, "difficulty"), strict=True))
        assert sorted(cells) == sorted(ITEMS)
        names = [name for name in cells if name in wanted]
        assert (sign * np.diff(wanted[names]) > -0.01).all()
        stated = [float(cells[name].split()[0]) for name in names]
        np.testing.assert_allclose(stated, wanted[names], atol=0.0051)
        assert cells[REVERSED] == "", "an item that falls has no place on the scale"
    for _ in range(2):
        click(shown, "guessing")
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
    full = one["observed"].values[one["count"].values >= 30]
    assert len(full) > 4
    assert np.abs(np.subtract.outer(full, dots)).min(axis=1).max() < 0.002


def test_a_graded_item_has_a_curve_for_each_category(shown, fit):
    card = shown.find_element("xpath", "//*[@id='categories']//figure[.//b='z0']")
    lines = [line.get_dom_attribute("points").split() for line in find(card, "polyline")]
    x, y = np.array([[point.split(",") for point in line] for line in lines], float).T
    rows = hm.summary(fit).to_dataframe().query("item == 'z0'").set_index("parameter")["mean"]
    at_least = ndtr(rows["a"] * (x[:, :1] / 80 - 4) - rows["threshold"].values)
    wanted = -np.diff(at_least, prepend=1, append=0)
    np.testing.assert_allclose(1 - y / 360, wanted, atol=0.002)
    assert [label.text for label in find(card, "text")] == ["0", "1", "2", "3"]
