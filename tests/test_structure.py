"""The rules of docs/development.md."""

import ast
import re

import pytest
import toys

from tipcal.methods import registry
from tipcal.methods.paired import Paired

BELOW_THE_LINE = """errors arrays text notices version resources model models config records
statistics series simulation dynamics observations tipping"""
ABOVE_THE_LINE = """study search methods costs outcome stages report workflow api cli __main__
__init__"""
LAYERS = f"{BELOW_THE_LINE} {ABOVE_THE_LINE}"


@pytest.fixture(scope="module")
def sources(root):
    package = root / "src" / "tipcal"
    return {path.relative_to(package): path.read_text("utf-8") for path in package.rglob("*.py")}


def imports(text):
    """All of a module's imports, with those that are only for the type checker."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down(sources):
    height = {name: i for i, name in enumerate(LAYERS.split())}
    for path, text in sources.items():
        for name in (name for name in imports(text) if name.startswith("tipcal.")):
            assert height[name.split(".")[1]] <= height[path.parts[0].removesuffix(".py")], (
                path,
                name,
            )


def test_nothing_below_the_line_knows_a_study(sources):
    """The test above rules out importing one. This also rules out being handed one."""
    for path, text in sources.items():
        if path.parts[0].removesuffix(".py") in BELOW_THE_LINE.split():
            nodes = list(ast.walk(ast.parse(text)))
            names = {getattr(node, key, None) for node in nodes for key in ("id", "arg", "attr")}
            assert not names & {"Study", "Experiment", "Context", "study"}, path


def test_the_search_and_what_follows_do_not_ask_which_question_they_have(sources):
    kinds = "bifurcation", "sudden", "scenario"
    asking = re.compile(r"settings\.scenario|\.within\b[^(]|question\.name (==|!=|in) ")
    for path, text in sources.items():
        if path.parts[0] in ("search", "methods", "stages", "outcome", "report", "cli"):
            modules = [name.split(".") for name in imports(text)]
            assert not [m for m in modules if m[1:2] == ["tipping"] and m[2] in kinds], path
            assert not asking.search(text), path


def test_nothing_outside_methods_asks_which_method_it_serves(sources):
    names = "|".join(registry.METHODS.keys() - {"auto"})  # which is also a word of matplotlib's
    asking = re.compile(rf"""["']({names})["']|\.safeguards|\.method (==|!=|in|is) """)
    assert not [p for p, text in sources.items() if p.parts[0] != "methods" and asking.search(text)]


def test_one_file_knows_snakemakes_internals(sources):
    public = ("snakemake.exceptions", "snakemake.logging")
    for path, text in sources.items():
        inside = [
            n for n in imports(text) if n.startswith("snakemake") and not n.startswith(public)
        ]
        inside += re.findall(r"(?<![\w./])(?:workflow|dag)\.\w+(?=[.(])", text)
        assert bool(inside) == (path.name == "internals.py"), (path, inside)


def test_the_search_serves_a_method_that_it_has_never_heard_of(monkeypatch):
    class Contrary(Paired):
        def slopes(self, context, policy):
            slopes = super().slopes(context, policy)
            return type(slopes)(-slopes.objective, slopes.holds)

    monkeypatch.setitem(registry.METHODS, "paired", Contrary())
    history, summary = toys.calibrate(toys.relaxation(), toys.RELAXATION_BOUNDS)
    assert "did not improve" in summary["reason"] and not history.accepted[1:].any()
    assert summary["status"] == "failed" and "slopes are wrong" in summary["reason"]
