"""The examples and the links of README.md and of the pages in docs/."""

import re

import pytest

from tests.directories import ROOT_DIRECTORY

PAGE_TEXTS = {
    path: path.read_text("utf-8")
    for path in [ROOT_DIRECTORY / "README.md", *ROOT_DIRECTORY.glob("docs/*.md")]
}
# The Python blocks of a page run in order, as one script.
PAGE_SCRIPTS = {
    path.name: "\n".join(blocks)
    for path, text in PAGE_TEXTS.items()
    if (blocks := re.findall(r"```python\n(.*?)```", text, re.DOTALL))
}


@pytest.mark.parametrize("page_name", sorted(PAGE_SCRIPTS))
def test_manual_examples_run(run_python, page_name):
    process = run_python("-c", PAGE_SCRIPTS[page_name], MPLBACKEND="agg")
    assert process.returncode == 0, process.stderr


def test_manual_link_targets_exist():
    for path, text in PAGE_TEXTS.items():
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (path.parent / target).exists(), f"{path.name} links to missing file {target}"
