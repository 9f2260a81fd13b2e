"""Renews live-page.png from `onlinekrig demo --live`. It needs Chromium and playwright.

With a folder as its argument it writes there instead, and adds the page on a phone and in the dark.
"""

import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

DEMO = [sys.executable, "-m", "onlinekrig", "demo", "--live", "--no-browser", "--port", "0"]
FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


def photograph(url, folder, with_others):
    with sync_playwright() as playwright:
        program = shutil.which("chromium") or shutil.which("chromium-browser")
        page = playwright.chromium.launch(executable_path=program, args=FLAGS).new_page()
        page.on("pageerror", lambda error: print(error.stack, file=sys.stderr))
        page.set_viewport_size({"width": 1440, "height": 1000})
        page.goto(url)
        page.locator("#standing a[href$=station-18]").click(timeout=90_000)
        expect(page.locator("#history .chart")).to_contain_text("readings", timeout=60_000)
        page.wait_for_timeout(4000)  # for the fault to show in the history
        page.screenshot(path=folder / "live-page.png", full_page=True)
        if with_others:
            page.set_viewport_size({"width": 390, "height": 800})
            page.emulate_media(color_scheme="dark")
            page.wait_for_timeout(1500)
            page.screenshot(path=folder / "phone.png", full_page=True)


if __name__ == "__main__":
    with subprocess.Popen(DEMO, stderr=subprocess.PIPE, text=True) as demo:
        try:
            announced = demo.stderr.readline()
            address = re.search(r"http://\S+", announced) or sys.exit(announced + demo.stderr.read())
            photograph(address[0], Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent, bool(sys.argv[1:]))
        finally:
            demo.send_signal(signal.SIGINT)
