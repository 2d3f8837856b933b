import re
from pathlib import Path

import pytest

from ecg_edge_bench.monitor_tables import PAGES, with_tables

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("name", PAGES)
def test_the_manual_shows_the_stored_results(name):
    page = (ROOT / "docs" / name).read_text(encoding="utf-8")
    emptied, tables = re.subn(r"(?s)(<!-- results: \S+ -->\n).*?(<!-- end -->)", r"\1\2", page)
    assert tables > 0
    assert with_tables(emptied, ROOT / "benchmarks/results") == page, "run python benchmarks/monitor_runs.py"
