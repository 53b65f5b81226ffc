"""Rewrites the table of published against reproduced figures at the end of docs/papers.md."""

import io
from contextlib import redirect_stdout

from benchmarks.tables import table
from rotorwatch.files import atomic_write
from tests.support.papers import basin, fridman, lossy_link, one_sided, ryu, xu_van_dooren
from tests.support.recordings import ROOT

HEADER = ["Example", "Figure", "Published", "Reproduced", "Remark"]


def main() -> None:
    rows = [row for paper in (one_sided, lossy_link, xu_van_dooren, fridman, basin, ryu) for row in paper.rows()]
    with redirect_stdout(io.StringIO()) as printed:
        table(HEADER, [[cell.replace("|", r"\|") for cell in row] for row in rows])
    page = ROOT / "docs/papers.md"
    text = page.read_text().partition(f"| {HEADER[0]} | {HEADER[1]} |")[0] + printed.getvalue().rstrip() + "\n"
    with atomic_write(page) as file:
        file.write(text.encode())
    print(printed.getvalue())


if __name__ == "__main__":
    main()
