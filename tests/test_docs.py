"""The docs' examples run and print what the docs show, and their links lead somewhere.

Blocks marked `python` or `bash` are run. Those marked `sh` or `py` need a cluster or much time. A `console` or unmarked
block after an example shows some of its lines, in order, with `…` for what is left out of one. Words and counts must be
the same. Other figures may be off by 0.02 or by 5%, as processors round differently and training amplifies that.
"""

import math
import re
import shlex
from pathlib import Path

import pytest

from torchgossip.jobs import pool

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*/*.md"))]
FIGURE = r"([-+]?\d+\.\d+(?:e[-+]\d+)?)"


def examples(page):
    """Each one's language and code, and the output that is shown for it."""
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    return [
        (language, code, output if following in ("console", "") else "")
        for (language, code), (following, output) in zip(blocks, [*blocks[1:], (None, "")], strict=False)
        if language in ("python", "bash", "text")
    ]


def is_like(shown, printed):
    parts = re.split(FIGURE, " ".join(shown.split()))
    pattern = FIGURE.join(re.escape(words).replace("…", ".*") for words in parts[::2])
    found = re.fullmatch(pattern, re.sub(r"^\S*/(?=torchgossip )", "", " ".join(printed.split())))
    pairs = zip(parts[1::2], found.groups(), strict=True) if found else ()
    return bool(found) and all(math.isclose(float(a), float(b), rel_tol=0.05, abs_tol=0.02) for a, b in pairs)


def not_printed(shown, printed):
    """The first line that is shown and was not printed, or not in that order."""
    rest = iter(printed.splitlines())
    wanted = [line for line in shown.splitlines() if line.strip(" …")]
    return next((line for line in wanted if not any(is_like(line, each) for each in rest)), None)


def run_commands(cli, code, in_full):
    printed = ""
    for line in code.replace("\\\n", "").splitlines():
        program, *words = shlex.split(line, comments=True)
        assert program == "torchgossip"
        trains = words[0] in ("train", "average")
        if trains and not in_full and not re.search(r"rounds=\d\b", line):
            words = [word for word in words if not word.startswith("rounds=")] + ["rounds=2"]
        said = cli("", *words).out
        assert not trains or re.search("[Ff]inished at round", said), said
        printed += said
    return printed


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples(cli, here, monkeypatch, capsys, page):
    monkeypatch.syspath_prepend(here)
    monkeypatch.setattr(pool, "cores", lambda: 1)  # an audit stays in this process
    namespace = {}
    for language, code, shown in examples(page):
        if file := re.match(r"# (\w+\.\w+)\n", code):
            Path(file[1]).write_text(code)
            continue
        if language == "python":
            exec(code, namespace)
            printed = capsys.readouterr().out
        else:
            printed = run_commands(cli, code, in_full=bool(shown))
        assert not_printed(shown, printed) is None, printed


def test_a_wrong_figure_count_word_or_order_is_noticed():
    printed = "Take a: 0.824 against 0.719\n  3 nodes,  error 1.72e+10\n"
    assert not_printed("Take …: 0.83 against 0.719\n…\n3 nodes, error 1.7e+10", printed) is None
    for wrong in ("Take a: 0.724 against 0.719", "Take b: …", "4 nodes…", "… error 1.72e+11", "3 nodes…\nTake …"):
        assert not_printed(wrong, printed) == wrong.splitlines()[-1]
    assert sum(bool(shown) for page in PAGES for _, _, shown in examples(page)) >= 5


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
