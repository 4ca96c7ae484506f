"""The manual's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

from sensemble import allocate, load_scenario
from sensemble.scenario.node_keys import NodeTable
from sensemble.scenario.schema import ScenarioTable

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(language, *pages):
    pattern = re.compile(rf"^```{language}\n(.*?)^```", re.S | re.M)
    return [block for page in pages for block in pattern.findall(page.read_text())]


@pytest.mark.parametrize("code", blocks("python", *PAGES), ids=lambda code: str(len(code)))
def test_python_examples_run_and_print_numbers(code, capsys):
    exec(code, {})
    assert re.search(r"0\.\d+", capsys.readouterr().out)


@pytest.mark.parametrize(
    "text", blocks("toml", ROOT / "docs/scenario.md"), ids=lambda t: str(len(t))
)
def test_scenario_examples_detect(text, tmp_path):
    (tmp_path / "example.toml").write_text(text)
    assert allocate(load_scenario(tmp_path / "example.toml")).detection > 0.5


def test_every_scenario_key_is_described():
    page = (ROOT / "docs/scenario.md").read_text()
    keys = [*ScenarioTable.model_fields, *NodeTable.model_fields]
    assert [key for key in keys if not re.search(rf"`\[*{key}\b", page)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-").lower() for h in headings]
