import html
import json
import os
import re
import shutil
import subprocess

import pytest

from lqpbench.report.write import write_report

ODD_NAME = "_<img src=x onerror=alert(1)>$\\frac$:layer"
PHONE_WIDTH = 375
# The page goes into a frame, because a headless window cannot be as narrow as a phone.
PROBE = """<body><iframe id="frame" style="border:0" width="%d" height="800" srcdoc="%s"></iframe>
<script>onload = () => {
  const page = frame.contentDocument, all = (query) => [...page.querySelectorAll(query)];
  document.body.textContent = JSON.stringify({
    opening: page.querySelector("main").firstElementChild.innerText,
    headings: all("h2").map((each) => each.innerText),
    pictures: all("img").map((each) => each.naturalWidth),
    addresses: all("[src], link").map((each) => (each.src || each.href).slice(0, 5)),
    second: page.querySelector("main").children[1].querySelectorAll("img").length,
    links: all("a").map((each) => page.querySelector(each.getAttribute("href")).innerText),
    clipped: all(".table").filter((each) => each.scrollWidth > each.clientWidth).length,
    scripts: all("script").length,
    width: page.documentElement.scrollWidth,
    colours: all(".swatch").map((each) => [each.parentNode.innerText, each.style.background]),
    text: page.body.innerText,
  });
};</script>"""


@pytest.fixture(scope="module")
def page(results, row, tmp_path_factory):
    browser = next(filter(shutil.which, ("chromium", "chromium-browser", "google-chrome")), None)
    if browser is None:
        pytest.skip("no Chromium on PATH")
    folder = tmp_path_factory.mktemp("page")
    rows = [
        each
        for n in (10, 100)
        for each in (
            row(n=n),
            row(ODD_NAME, 0.03, n=n),
            row("qpth", 0.1, n=n, batch_used=2, gradient_error=0.02),
            row("moreau", n=n, status="memory", reason="used <9> GiB"),
        )
    ]
    source = write_report(results(rows), folder).read_text()
    (folder / "probe.html").write_text(PROBE % (PHONE_WIDTH, html.escape(source)))
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update"
    flags += " --no-sandbox" * (os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={folder / 'profile'}"]
    done = subprocess.run(
        [*command, (folder / "probe.html").as_uri()], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    return json.loads(html.unescape(re.search(r"<body>(.*)</body>", done.stdout, re.S)[1]))


def test_it_opens_with_the_answer_and_ends_with_the_method(page):
    assert page["opening"].startswith("lqp is the fastest layer that met the accuracy")
    assert "3.0x as fast" in page["opening"]
    assert page["second"] == 1
    assert (
        page["links"]
        == page["headings"]
        == [
            "Summary",
            "Time and memory",
            "Time against gradient error",
            "Forward and backward",
            "Failures",
            "Every measurement",
            "Method",
        ]
    )


def test_every_picture_shows_without_a_network(page):
    assert len(page["pictures"]) == 6
    assert all(page["pictures"])
    assert set(page["addresses"]) == {"data:"}
    assert page["scripts"] == 0


def test_it_fits_a_phone(page):
    assert page["width"] <= PHONE_WIDTH
    assert page["clipped"] == 0


def test_each_layer_keeps_one_colour(page):
    pairs = {tuple(pair) for pair in page["colours"]}
    assert len(pairs) == len(dict(pairs)) == len({colour for _, colour in pairs}) == 4


def test_names_and_reasons_show_as_they_were_written(page):
    assert ODD_NAME in page["text"]
    assert "used <9> GiB" in page["text"]
