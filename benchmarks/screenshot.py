"""Remakes the README's screenshot from a real demo: python -m benchmarks.screenshot"""

import signal

from benchmarks.common import scratch_site
from tests.browser import open_page
from tests.harness import ROOT

if __name__ == "__main__":
    with scratch_site() as site, open_page(1280, 1275) as page:
        demo = site.start("demo", "--dashboard", "--link-rate", "20Mbit")
        page.goto(demo.wait_for(r"dashboard is at (\S+)")[1])
        page.locator("#next").click()
        page.locator('#codeword-2[aria-pressed="true"]').wait_for()
        page.locator("#link-rate").fill("20Mbit")
        page.locator("h1").click()
        page.screenshot(path=ROOT / "docs/images/dashboard.png")
        demo.signal(signal.SIGINT)
        demo.wait()
