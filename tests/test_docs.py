"""The manual's examples run, its links lead somewhere, and it covers every public name."""

import inspect
import os
import re
import sys
import types
from pathlib import Path

import pytest

import cvc_torch as cvc

# .ci/examples sets MANUAL to the pages of an earlier revision.
ROOT = Path(os.environ.get("MANUAL") or Path(__file__).parent.parent)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCES = {"": "api.md", "nn": "mixed-nets.md", "lightning": "lightning.md", "iid": "iid.md"}


def examples(page):
    """Each block of Python, with the output that the page shows right after it, if any."""
    pattern = r"^```python\n(.*?)^```(?:\n\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def figures(output):
    """The decimals of the output, without the notes below a result's table."""
    table = "\n".join(output.split("\n\n")[:2])
    return [float(number) for number in re.findall(r"-?\d+\.\d+", table)]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # A real module, so that what the examples define can be pickled.
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    for number, (code, shown) in enumerate(examples(page), 1):
        exec(compile(code, f"{page.name}, example {number}", "exec"), vars(module))
        printed = capsys.readouterr().out
        # Training rounds differently on each machine.
        if shown and "MANUAL" not in os.environ:
            assert figures(printed) == pytest.approx(figures(shown), rel=0.05, abs=0.02)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize("package", REFERENCES)
def test_every_public_name_has_an_example_and_an_entry(package):
    module = getattr(cvc, package) if package else cvc
    reference = (ROOT / "docs" / REFERENCES[package]).read_text("utf-8")
    for name in module.__all__:
        if not inspect.ismodule(value := getattr(module, name)):
            assert ">>>" in value.__doc__, name
            assert re.search(rf"\b{name}\b", reference), name
