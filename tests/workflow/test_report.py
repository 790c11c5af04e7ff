"""The report, as a real browser lays it out, for each kind of study."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import oracle
import programs
import pytest

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("report")]

MODEL = """
import tipcal

def rhs(x, p):
    return p.speed * (x - x**3 - p.H / p.reach[0])

model = tipcal.Model(
    rhs=rhs, dt=0.2, time_unit="year", state={"ice": 1.0}, noise=1e-4,
    parameters={"speed": 0.5, "reach": [1.0], "H": 0.0}, units={"H": "<b>K</b>"},
)
"""
MEASURE = """
<iframe src="report.html" style="width: WIDTHpx; height: 900px; border: 0"></iframe><pre></pre>
<script>
onload = () => {
  const page = frames[0].document;
  const all = (what, within = page) => [...within.querySelectorAll(what)];
  const top = (element, section) => element.getBoundingClientRect().top - section.offsetTop;
  const sections = all("section[id^=study]").map(section => ({
    answer: section.querySelector(".outcome").innerText,
    answerTop: top(section.querySelector(".outcome"), section),
    shown: section.innerText,
    images: all("img", section).filter(image => image.checkVisibility()).length,
    tables: all("table", section).filter(table => table.checkVisibility()).length,
  }));
  all("details").forEach(details => details.open = true);
  const root = page.documentElement;
  document.querySelector("pre").textContent = JSON.stringify({
    sections,
    text: all("section[id^=study]").map(section => section.innerText).join(" "),
    overflow: root.scrollWidth - root.clientWidth,
    wideTables: all(".table")
      .filter(box => box.scrollWidth > box.clientWidth)
      .map(box => box.innerText),
    brokenImages: all("img").filter(image => !image.naturalWidth).length,
    bold: all("b").length,
  });
};
</script>
"""


@pytest.fixture(scope="module")
def project(new_workspace):
    if shutil.which("chromium") is None:
        assert not os.environ.get("CI"), "CI must install chromium"
        pytest.skip("chromium is not installed")
    workspace = new_workspace()
    (workspace.folder / "model.py").write_text(MODEL)
    (workspace.folder / "outside.py").write_text(
        "import pathlib, sys\n"
        f"sys.path.append({os.path.dirname(programs.__file__)!r})\n"
        "import programs\n"
        "equations = {'x': '0.2 * (x - x**3 - H)'}\n"
        "model = programs.program(pathlib.Path('.').absolute(), equations, [1], {'H': 0.0})\n"
    )
    np.savetxt(workspace.folder / "run.csv", oracle.hosing_run(0), delimiter=",", header="year,H,q")
    along = {"parameter": "H", "limit": 2}
    tuned = {"model": "model.py", "method": "auto", "parameters": {"reach": {"min": 0.5, "max": 2}}}
    scenario = {"parameter": "H", "times": [0, 500], "values": [0, 1]}
    workspace.configure(
        {
            "given": {"model": "five_box", "threshold": along},
            "range": tuned | {"threshold": along, "goal": "range"},
            "scenario": tuned
            | {"scenario": scenario, "collapse": {"ice": {"below": 0}}, "goal": "range"},
            "program": {"model": "outside.py", "pulse": {"parameter": "H"}, "threshold": along},
            "record": {
                "model": "five_box",
                "method": "auto",
                "parameters": oracle.five_box_bounds(0.1, 10),
                "observations": {"file": "run.csv", "columns": "q", "forcing": {"H": "H"}},
                "threshold": along,
                "goal": "range",
            },
        }
    )
    workspace.output = workspace.run()
    return workspace


def laid_out(project, width):
    """What the browser finds in the report, in a frame of that width."""
    page = project.folder / "results" / "measure.html"
    page.write_text(MEASURE.replace("WIDTH", str(width)))
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--allow-file-access-from-files"]
    command = ["chromium", *flags, f"--user-data-dir={project.folder / 'browser'}", "--dump-dom"]
    done = subprocess.run([*command, page.as_uri()], capture_output=True, text=True, timeout=120)
    return json.loads(html.unescape(re.search("<pre>(.*?)</pre>", done.stdout, re.S)[1]))


@pytest.mark.parametrize("width", [1200, 400])
def test_each_study_leads_with_its_answer_and_nothing_overflows(project, width):
    page = laid_out(project, width)
    assert (page["overflow"], page["wideTables"], page["brokenImages"]) == (0, [], 0)
    answers = [
        "tips at H = 0.365",
        "tips between",
        "collapses between years",
        "tips at H = 0.38",
        "95 %",
    ]
    for section, answer in zip(page["sections"], answers, strict=True):
        assert answer in section["answer"] and section["answerTop"] < 100
        assert (section["images"], section["tables"]) == (1, 0)
        assert "How it was confirmed" in section["shown"]
    given, tuned = (section["shown"] for section in page["sections"][:2])
    assert "What it rests on" in tuned and "What would narrow it" in tuned
    assert not re.search("calibrat|earliest|iteration", given)
    assert not re.search(r"`|\bhopf\b|\bnan\b|\bNone\b", page["text"])
    assert "<b>K</b>" in page["text"] and not page["bold"]


def test_the_terminal_gives_each_threshold_as_it_is_found(project):
    found = project.output.index("given: found a threshold at H = 0.365")
    assert found < project.output.index("given: measured.")
    assert "(a fold) for the latest model" in project.output
    assert re.search(r"^record +\d+/25  threshold \S+ Sv \(.+\)  chi-squared", project.output, re.M)


def test_such_studies_are_current_once_they_have_run(project):
    assert not project.remade()
    assert project.study("record", "figures/response.png").exists()
