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
    for page in [root / "README.md", *root.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page, target)


@pytest.mark.parametrize(
    ("page", "printed"),
    [
        ("README.md", "collapses between years"),
        ("docs/models.md", "target_reached"),
        ("docs/jacobians.md", "tips at heating = 3.51"),
        ("docs/thresholds.md", "[0.048, 0.21]"),
        ("docs/observations.md", "too stable"),
        ("docs/diagnostics.md", "p_value"),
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
