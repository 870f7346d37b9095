"""The files of a reproduction: a picture for each section, the numbers, and the report."""

from collections.abc import Sequence
from pathlib import Path

import fehomog
from fehomog.paper import drawing
from fehomog.paper.section import Section
from fehomog.support.files import replacing, write_record
from fehomog.support.plain import plain

FORMAT, VERSION = "fehomog-paper", 1


def write(out: Path, sections: Sequence[Section]) -> Path:
    """Write them all, and return the path of the report."""
    for section in sections:
        drawing.save(section, out / f"{section.key}.png")
    failed = sum(not check.passed for section in sections for check in section.checks)
    entries = {
        section.key: {
            "checks": [plain(check) | {"passed": check.passed} for check in section.checks],
            "data": plain(section.data),
        }
        for section in sections
    }
    record = {"fehomog": fehomog.__version__, "passed": not failed, "sections": entries}
    write_record(out / "numbers.json", FORMAT, VERSION, record)

    count = sum(len(section.checks) for section in sections)
    verdict = f"**{failed} of {count} checks failed.**" if failed else f"All {count} checks passed."
    head = (
        "# Finlay and Oberman, reproduced\n\n"
        "The experiments of *Approximate homogenization of convex nonlinear elliptic PDEs*, computed by\n"
        f"fehomog {fehomog.__version__}. {verdict} An error is the largest absolute one over the points.\n"
        "Pictures draw errors below 1e-16 at that level. The data are in [numbers.json](numbers.json).\n"
    )
    with replacing(out / "report.md") as temporary:
        temporary.write_text("\n".join([head, *map(_markdown, sections)]), encoding="utf-8")
    return out / "report.md"


def _markdown(section: Section) -> str:
    rows = "".join(
        f"| {check.name} | {check.paper} | {check.value:#.3g} | {check.requirement} |"
        f" {'passed' if check.passed else '**failed**'} |\n"
        for check in section.checks
    )
    return (
        f"## {section.title}\n\n![{section.title}]({section.key}.png)\n\n{section.text}\n\n"
        f"| Check | The paper | Ours | Required | |\n|---|---|---|---|---|\n{rows}"
    )
