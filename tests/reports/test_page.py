"""The report as a table and as a page."""

import base64
import os
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

import pcrobust as pr
from pcrobust.goals import Cost, Gain, Margins, Overshoot, Peak, Poles, Settling

NAME = "<script>document.title='ran'</script> & $\\x$ \"温度\" -->"
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    @property
    def figures(self):
        sources = (attributes["src"] for tag, attributes in self.tags if tag == "img")
        return [ElementTree.fromstring(base64.b64decode(x.partition(",")[2])) for x in sources]


def checked(gain, dt=0):
    names = {"inputs": ["<b>u"], "outputs": [NAME]}
    plant = pr.Plant.from_transfer("k/(s*(s + 2))", {"k": (1, 4)}, dt=0, **names)
    wanted = [
        Overshoot(NAME, 0.1),
        Settling(NAME, 7),
        Peak(f"reference[{NAME}]", "<b>u", 1.1),
        Gain("<b>u", NAME, "9/(s + 3)", band=(0, 20)),
        Margins(gain_db=6, phase_deg=30),
        Poles(decay=0.5, damping=0.4, frequency=3),
        Cost(1, 1, 3),
    ]
    return pr.check(plant.discretize(dt) if dt else plant, gain, wanted)


@pytest.fixture(scope="module")
def report():
    return checked(-1)


def test_the_table_has_each_goal_in_the_users_units(report):
    head, _, *rows = str(report).splitlines()
    assert head == "violated: of 7 goals, 1 is violated"
    assert all(
        f"{r.verdict:8}  {r.goal}" in row for r, row in zip(report.results, rows, strict=False)
    )
    assert rows[0].split()[-4:] == ["16.3%", "1.814", "s", "1.63"]
    assert "0.8944 (8.35 dB, 48.1 deg)" in rows[4] and "damping 0.5 " in rows[5]
    assert "about 62% of the members meet it (an estimate)" in str(report)
    assert "worst found: 16.3%, at 1.814 s, for k = 4" in str(report.results[0])


def test_a_near_miss_shows_enough_digits():
    plant = pr.Plant.from_transfer("k/(s + 1)", {"k": (1, 2.00002)}, dt=0)
    assert "2.00002" in str(pr.check(plant, None, Gain("u[0]", "y[0]", 2))).splitlines()[2]


@pytest.mark.parametrize(("gain", "dt"), [(-1, 0), (-1, 0.1), (1, 0)])
def test_the_page_has_a_figure_for_each_goal_and_names_stay_text(gain, dt, tmp_path):
    report = checked(gain, dt)
    report.save(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert not {"script", "b", "link", "iframe"} & {tag for tag, _ in page.tags}
    links = [
        x for _, attributes in page.tags for key, x in attributes.items() if key in ("src", "href")
    ]
    assert len(links) == 7 and all(link.startswith("data:image/svg+xml") for link in links)
    assert all(str(result.goal) in page.text for result in report.results)
    assert report.certificate.grounds.capitalize() + ":" in page.text and "k in [1, 4]" in page.text
    for figure in page.figures:
        words = "".join(figure.itertext())
        assert "worst member found" in words and "other members" in words and "limit" in words
    assert (NAME[:30] in "".join(page.figures[0].itertext())) == (gain < 0)


def test_a_notebook_shows_the_same_page_every_time(report):
    shown = report._repr_html_()
    assert shown == report._repr_html_() and "<html" not in shown
    assert len(Page(shown).figures) == 7


@pytest.mark.skipif(not BROWSER, reason="Chromium is not installed")
def test_the_page_opens_in_a_browser(report, tmp_path):
    report.save(path := tmp_path / "report.html")
    # A page beside it reads what the browser has made of the report.
    (tmp_path / "reader.html").write_text(
        "<iframe src='report.html' onload=\"const d = this.contentDocument;"
        "document.body.textContent = [d.title, d.scripts.length, d.querySelectorAll('h3').length,"
        "[...d.images].filter(image => image.naturalWidth > 500).length].join('|')\"></iframe>"
    )
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [BROWSER, *(f"--{flag}" for flag in flags.split())]
    command += [f"--user-data-dir={tmp_path / 'profile'}", path.with_name("reader.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert "Specification violated|0|7|7" in shown
