from tools import coverage_page


def test_the_coverage_page_is_current():
    assert coverage_page.PAGE.read_text(encoding="utf-8") == coverage_page.page(), "run python -m tools.coverage_page"


def test_nothing_is_missing_from_the_mpls_modules():
    rows = [line.split(" | ") for line in coverage_page.page().splitlines() if line.startswith("| ietf-mpls")]
    cells = [cell.strip(" |").split(" of ") for row in rows for cell in row if " of " in cell]
    assert len(cells) >= 10
    assert all(supported == total for supported, total in cells), rows
