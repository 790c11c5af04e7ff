import re
import runpy

import pytest
import yaml

from tipcal.workflow.startup import open_pipeline


def blocks(path, language):
    return re.findall(rf"```{language}\n(.*?)```", path.read_text("utf-8"), re.S)


def test_generated_tables_are_current(root):
    for path, text in runpy.run_path(str(root / "docs" / "generate.py"))["pages"]():
        assert path.read_text("utf-8") == text, "run `make docs`"


def test_links_lead_somewhere(root):
    for page in [root / "README.md", *root.glob("docs/**/*.md")]:
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            assert not anchor or anchor in anchors(target), (page, file, anchor)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page(root):
    readme = (root / "README.md").read_text("utf-8")
    assert not [p for p in root.glob("docs/**/*.md") if f"({p.relative_to(root)})" not in readme]


@pytest.mark.parametrize(
    ("page", "printed"),
    [
        ("README.md", "collapses between years 2076 and 2199"),
        ("docs/getting_started/models.md", "target_reached"),
        ("docs/guides/jacobians.md", "tips at heating = 3.51"),
        ("docs/getting_started/tutorial.md", "0.048 to 0.210"),
        ("docs/guides/observations.md", "too stable"),
        ("docs/explanation/diagnostics.md", "p_value"),
    ],
)
@pytest.mark.slow
def test_the_examples_on_a_page_run(root, page, printed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    code = blocks(root / page, "python")
    exec("\n".join(code), {})
    assert printed in capsys.readouterr().out
    (tmp_path / "model.py").write_text(code[0])
    for config in blocks(root / page, "yaml"):
        assert open_pipeline(yaml.safe_load(config)).project.experiments
