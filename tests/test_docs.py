"""The manual's code runs, and its commands run every demo."""

import csv
import re
import shlex
import subprocess
from pathlib import Path

import pytest

from helpers import COMM, ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

SHORTER = {
    "demos/paper": ["--quick"],
    "demos/benchmarks": ["--quick", "--peer-python", "python3"],
    "demos/scaling": ["--size", "30", "--weak-size", "20", "--repeats", "1"],
}

SAMPLES = {"demos/benchmarks": ["peer", "moves"], "demos/paper": ["unknowns", "layout", "quadratic"]}
QUICK = {"benchmarks", "catalyst", "circle", "contact_particle", "find_inclusion", "paper", "scaling", "thermal_bridge"}
"""The quick run takes only these demos, and only those samples."""


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), flags=re.MULTILINE | re.DOTALL)


COMMANDS = sorted({line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()})
DEMOS = [match for line in COMMANDS if (match := re.fullmatch(r"(?:mpirun -n (\d) )?python (demos/.*)", line))]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_blocks(page, folder, monkeypatch):
    """A page's blocks continue each other, and assert what the text claims."""
    monkeypatch.chdir(folder)
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)
    assert "sdg" in names
    COMM.barrier()


@pytest.mark.serial
@pytest.mark.parametrize(
    "command",
    [
        pytest.param(match, marks=[pytest.mark.long] * (Path(match[2].split()[0]).stem not in QUICK), id=match[2])
        for match in DEMOS
    ],
)
def test_demo(command, folder, request):
    """The tutorials assert their own results."""
    script, *arguments = shlex.split(command[2])
    if not request.config.getoption("everything"):
        arguments += SAMPLES.get(script, [])
    output = run(
        "-W",
        "error::UserWarning",
        ROOT / script,
        *arguments,
        *SHORTER.get(script, []),
        ranks=int(command[1] or 1),
        cwd=folder,
    )
    assert re.search(r"\d\.\d", output)
    assert any(path.stat().st_size > 100 for path in (folder / "results").rglob("*.*"))

    if script == "demos/circle.py":
        degree, rates = int(re.search(r"Degree (\d)", output)[1]), output.splitlines()[-2].split()[3::2]
        assert list(map(float, rates)) == pytest.approx([degree + 1, degree], abs=0.1)
    if script == "demos/paper":
        assert re.search(r"SDG adds 3m \+ 1 unknowns.* yes", output)
    if script == "demos/paper" and not arguments:
        assert len(list(folder.glob("results/paper/*.csv"))) == 10
        assert len(list(folder.glob("results/paper/*.png"))) == 11
        with (folder / "results/paper/schemes.csv").open() as file:
            rows = [row for row in csv.DictReader(file) if (row["beta_plus"], row["N"]) == ("10", "20")]
        # The paper's finding: at the reduced penalty, S-DG alone loses its rate.
        assert [(row["scheme"], row["factor"]) for row in rows if float(row["H1_rate"]) < 0.9] == [("S-DG", "1")]


@pytest.mark.serial
def test_every_demo_is_documented():
    present = {
        f"demos/{path.name}" for path in (ROOT / "demos").iterdir() if path.name[0] != "_" and path.name != "data"
    }
    assert {match[2].split()[0] for match in DEMOS} == present


@pytest.mark.serial
def test_other_commands_parse_and_name_real_targets():
    """Most install something or need a container engine. `make check-install` and `make check-image` go further."""
    subprocess.run(["bash", "-n"], input="\n".join(COMMANDS), text=True, check=True)
    targets = re.search(r"\.PHONY: (.*)", (ROOT / "Makefile").read_text())[1].split()
    assert {line.split()[1] for line in COMMANDS if line.startswith("make ")} <= set(targets)


@pytest.mark.serial
def test_api_reference_is_current():
    assert run(ROOT / "docs" / "make_api.py") == (ROOT / "docs" / "api.md").read_text(), "Run `make api`."


@pytest.mark.serial
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_fences(page):
    text = page.read_text()
    assert set(re.findall(r"^```(\w+)", text, flags=re.MULTILINE)) <= {"python", "sh"}
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()
