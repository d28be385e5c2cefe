from xml.etree import ElementTree

from pyomo_isparse import Report
from pyomo_isparse.reporting.display import table_lines


def test_a_report_prints_what_is_known():
    report = Report(
        status="time_limit",
        search="scip",
        num_blocks=1200,
        lp_bound=-130.5,
        bound=-125.0,
        objective=-100.0,
        block_solves=4800,
        cuts=1,
        times={"read": 0.001, "lp": 1.5, "search": 8.499},
    )
    assert str(report).splitlines() == [
        "Status       time limit",
        "Objective    -100",
        "Bound        -125",
        "Gap          25.00%",
        "LP bound     -130.5",
        "Method       Benders, 1,200 blocks, search: scip",
        "Work         4,800 block solves, 1 cut",
        "Time         10.00 s (lp 1.50, search 8.50)",
    ]


def test_a_notebook_gets_the_same_facts_with_markup_escaped():
    report = Report(status="infeasible", message="row <a> & x", method="extensive")
    table = ElementTree.fromstring(report._repr_html_())
    assert [[cell.text for cell in row] for row in table] == [
        ["Status", "infeasible"],
        ["Message", "row <a> & x"],
        ["Method", "extensive form"],
        ["Time", "0.00 s"],
    ]


def test_counts_line_up_on_the_right():
    assert table_lines(["block", "rows"], [["a", 12000], ["longer", 3]]) == [
        "block     rows",
        "a       12,000",
        "longer       3",
    ]


def test_a_solve_that_ends_while_reading_names_no_method():
    text = str(Report(status="time_limit"))
    assert "time limit" in text
    assert "Method" not in text
