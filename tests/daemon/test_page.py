import os
import shutil

import numpy as np
import pytest
from helpers import daemon, described, eventually, needs, posix_only, surface, toml
from playwright.sync_api import expect, sync_playwright

import irsctl

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = [posix_only, needs(CHROMIUM, "Chromium")]


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as driver, driver.chromium.launch(executable_path=CHROMIUM) as launched:
        yield launched


@pytest.fixture
def page(browser):
    """It shares no storage with other tests' pages."""
    with browser.new_page(viewport={"width": 1280, "height": 620}) as opened:
        yield opened


def test_the_page_logs_in_steers_follows_others_and_shows_a_lost_daemon(page, tmp_path):
    token = {"Authorization": "Bearer secret"}
    expect.set_options(timeout=30_000)
    with daemon(tmp_path, "--name", "bench-1", token="secret") as one:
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

        one.process.terminate()
        assert one.process.wait(8) == 0  # an open stream does not hold it up
        expect(page.locator("#link")).to_have_text("Daemon unreachable")
        assert crashes == []
        assert all(url.startswith(one.url) for url in requested)


def test_the_page_calls_only_a_read_back_confirmed(page, tmp_path, write):
    tile = "--surface", write("s.toml", toml(described(read=None)))
    with daemon(tmp_path, *tile) as one:
        page.on("pageerror", lambda error: crashes.append(error))
        crashes = []
        page.goto(one.url)
        expect(page.locator("#link")).to_have_text("Acknowledged, not read back", timeout=30_000)
        answer = one.ok("steer", {"to": [40, 30]})
        expect(page.locator("#pattern")).to_have_attribute("data-version", str(answer["version"]))
        assert ("onfirmed" in page.inner_text("body"), crashes) == (False, [])


def test_a_click_keeps_the_feed_and_the_nulls(page, tmp_path):
    keys = {"source_point": [0.3, 0, 0.5], "null": [[-40, 0, 0]]}
    expect.set_options(timeout=30_000)
    with daemon(tmp_path) as one:
        page.goto(one.url)

        def after(action):
            before = one.ok("state")["version"]
            action()
            return eventually(lambda: (now := one.ok("state"))["version"] > before and now)[
                "request"
            ]

        one.ok("steer", keys | {"to_point": [0, 1, 1]})
        expect(page.locator("#kept")).to_have_text("the source at (0.3, 0, 0.5) m, 1 null(s)")
        expect(page.locator("#to-theta")).to_have_value("45")
        size = page.locator("#pattern").bounding_box()["width"]
        request = after(lambda: page.click("#pattern", position={"x": size * 0.75, "y": size / 2}))
        assert request.pop("to")[0][0] == pytest.approx(30, abs=1)
        assert request == keys

        expect(page.locator("#to-theta")).not_to_have_value("45")
        page.select_option("#angles", "_azel")
        for field, value in {"to-theta": "0", "to-phi": "20", "source-theta": "-10"}.items():
            page.fill(f"#{field}", value)
        request = after(lambda: page.click("button:text('Steer')"))
        assert request == {"source": [-10, 0], "to": [[20, 90]], "null": keys["null"]}


def test_a_clients_sweep_tells_the_page_its_source(tmp_path):
    with daemon(tmp_path) as one, irsctl.connect(one.url) as irs:
        (step,) = irs.sweep([30], source=-20)
        state = one.ok("state")
        assert (state["source"], state["gain_db"]) == ([-20, 0], pytest.approx(step.gain_db))
        one.ok("codebook", {"to_point": [[0.5, 0, 2]], "source_azel": [0, 10]})
        one.ok("codebook/step", {})
        assert one.ok("state")["request"] == {"source": [10, 90], "to_point": [[0.5, 0, 2]]}
        beam = irs.steer(sector=(10, 30))
        assert one.ok("state")["worst_gain_db"] == pytest.approx(beam.worst_gain_db)
        assert one.call("steer", {"to_azel": [100, 0]})[1]["field"] == "to_azel"


@pytest.mark.statistical
def test_the_page_runs_the_bench_by_keyboard_at_a_phones_width(page, tmp_path):
    expect.set_options(timeout=60_000)
    bench = "--surface", "open-source-ris", "--instrument", "sim://"
    places = "--source-point", "-0.4,0.1,1.5", "--to-point", "1,0.5,2"
    with daemon(tmp_path, *bench, *places, token="secret") as one:
        token, requested, crashes = {"Authorization": "Bearer secret"}, [], []
        page.on("request", lambda request: requested.append(request.url))
        page.on("pageerror", lambda error: crashes.append(error))
        page.set_viewport_size({"width": 360, "height": 700})
        page.goto(one.url)
        page.fill("#token", "secret")
        page.press("#token", "Enter")
        expect(page.locator("#level")).to_contain_text("dB")

        def press(name):
            button = page.get_by_role("button", name=name, exact=True)
            expect(button).to_be_enabled()
            button.press("Enter")

        page.fill("#row", "2")
        page.fill("#column", "5")
        press("Toggle")
        eventually(lambda: np.argwhere(one.ok("read", {}, **token)["states"]).tolist() == [[2, 5]])
        box = page.locator("#states").bounding_box()
        page.click(
            "#states", position={"x": box["width"] * 5.5 / 16, "y": box["height"] * 2.5 / 16}
        )
        eventually(lambda: not np.any(one.ok("read", {}, **token)["states"]))

        one.ok("codebook", {"directions": [10, 20, 30]}, **token)
        for name, index in (("Previous", 2), ("Next", 0), ("Next", 1)):
            press(name)
            expect(page.locator("#entry")).to_contain_text(f"Entry {index} of")

        press("Track")
        expect(page.locator("#job-progress")).to_contain_text("tracking at")
        expect(page.locator("#predicted")).to_contain_text("fitted offset")
        expect(page.get_by_role("button", name="Find")).to_be_disabled()
        press("Cancel the job")
        expect(page.locator("#job-status")).to_have_text("The track job is cancelled.")
        press("Find")
        expect(page.locator("#verdict")).to_contain_text("The receiver is at")

        page.fill("#receiver", "1, 0.5")
        press("Calibrate")
        expect(page.locator("#job-error")).to_contain_text("to_point")
        page.fill("#receiver", "1, 0.5, 2")
        press("Calibrate")
        expect(page.locator("#trust")).to_have_text("Trusted")
        expect(page.locator("#verdict")).to_contain_text("trust it")
        expect(page.locator("#phase-high")).to_contain_text("°")
        with page.expect_download() as saving:
            press("Save calibration.csv")
        assert "irsctl" in saving.value.path().read_text()[:200]
        press("Use this calibration")
        expect(page.locator("#in-use")).to_contain_text("now steers")
        assert "calibration.csv" in one.ok("surface", **token)["calibration"]["name"]

        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        if picture := os.environ.get("IRSCTL_SCREENSHOT"):  # for docs/images/live-page.png
            page.screenshot(path=f"{picture}.phone.png", full_page=True)
            page.set_viewport_size({"width": 1280, "height": 700})
            page.wait_for_timeout(8000)
            page.screenshot(path=picture, full_page=True)
        assert crashes == []
        assert all(url.removeprefix("blob:").startswith(one.url) for url in requested)


def test_the_page_leaves_absent_elements_empty_and_shows_a_source_behind(page, tmp_path, write):
    lens = write("lens.toml", toml(surface(3, 3, absent=[[0, 0]], transmissive=True)))
    with daemon(tmp_path, "--surface", lens) as one:
        crashes = []
        page.on("pageerror", lambda error: crashes.append(error))
        one.ok("steer", {"to": [20, 0], "source": [150, 0]})
        page.goto(one.url)
        expect(page.locator("#source-name")).to_have_text("Source, behind the surface")
        expect(page.locator("#source-theta")).to_have_value("30")
        opacities = page.evaluate(
            "[50, 250].map((x) => document.getElementById('states')"
            ".getContext('2d').getImageData(x, 50, 1, 1).data[3])"
        )
        assert opacities == [0, 255]
        answer = one.ok("steer", {"channels": {"re": [[0.1] * 3] * 3, "im": [[0] * 3] * 3}})
        expect(page.locator("#gain")).to_have_text(f"{answer['gain_db']:.2f} dB")
        expect(page.locator("#unaimed")).to_be_visible()
        assert crashes == []
