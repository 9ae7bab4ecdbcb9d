import os
import shutil

import pytest
from helpers import daemon, described, needs, posix_only, toml
from playwright.sync_api import expect, sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = [posix_only, needs(CHROMIUM, "Chromium")]


def test_the_page_logs_in_steers_follows_others_and_shows_a_lost_daemon(tmp_path):
    token = {"Authorization": "Bearer secret"}
    expect.set_options(timeout=30_000)
    with daemon(tmp_path, "--name", "bench-1", token="secret") as one, sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=CHROMIUM).new_page(
            viewport={"width": 1280, "height": 620}
        )
        requested, crashes = [], []
        page.on("request", lambda request: requested.append(request.url))
        page.on("pageerror", lambda error: crashes.append(error))
        page.goto(one.url)
        page.fill("#token", "secret")
        page.click("text=Connect >> nth=-1")
        expect(page.locator("#link")).to_have_text("Tiles confirmed")
        expect(page.locator("#simulated")).to_be_visible()

        size = page.locator("#pattern").bounding_box()["width"]
        page.click("#pattern", position={"x": size / 2, "y": size / 4})  # up is phi = 90
        expect(page.locator("#gain")).to_contain_text("dB")
        assert one.ok("state", **token)["request"]["to"][0] == pytest.approx([30, 90], abs=1)

        answer = one.ok("steer", {"to": [40, 30], "source": [-10, 30]}, **token)
        expect(page.locator("#gain")).to_have_text(f"{answer['gain_db']:.2f} dB")
        expect(page.locator("#source-theta")).to_have_value("-10")
        expect(page.locator("#warnings")).to_contain_text("twin lobe")
        expect(page.locator("#pattern")).to_have_attribute("data-version", str(answer["version"]))
        reds = page.evaluate(
            "[...Array(30).keys()].map((c) => document.getElementById('states')"
            ".getContext('2d').getImageData(20 * c + 5, 5, 1, 1).data[0])"
        )
        assert [int(red < 128) for red in reds] == answer["states"][0]
        if picture := os.environ.get("IRSCTL_SCREENSHOT"):  # for docs/live-page.png
            page.screenshot(path=picture)

        one.process.terminate()
        assert one.process.wait(8) == 0  # an open stream does not hold it up
        expect(page.locator("#link")).to_have_text("Daemon unreachable")
        assert crashes == []
        assert all(url.startswith(one.url) for url in requested)


def test_the_page_calls_only_a_read_back_confirmed(tmp_path, write):
    tile = "--surface", write("s.toml", toml(described(read=None)))
    with daemon(tmp_path, *tile) as one, sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=CHROMIUM).new_page()
        page.on("pageerror", lambda error: crashes.append(error))
        crashes = []
        page.goto(one.url)
        expect(page.locator("#link")).to_have_text("Acknowledged, not read back", timeout=30_000)
        answer = one.ok("steer", {"to": [40, 30]})
        expect(page.locator("#pattern")).to_have_attribute("data-version", str(answer["version"]))
        assert ("onfirmed" in page.inner_text("body"), crashes) == (False, [])
