from bench import report


def cells(results, goals):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in report.table(results, goals=goals).split("\n")]


def test_the_page_gets_ratios_differences_and_ranges_but_no_goals():
    results = {
        "lsrd memory 1": [170e6],
        "frr memory 1": [160e6, 200e6, 440e6],
        "event during set": [0.05],
        "event at rest": [0.01],
        "idle": [0.1, 0.3],
    }
    assert cells(results, goals=False)[2:] == [
        ["Memory, 1 peer", "170 MB", "FRR: 200 MB", "0.85 (0.39 to 1.06)"],
        ["Slowest peer event, Set of 50,000 LSPs", "50 ms", "at rest: 10 ms", "+40 ms"],
        ["Idle CPU, of one core", "0.3 %", "", ""],
    ]


def test_the_terminal_says_which_goals_are_met():
    results = {"lsrd learn": [1], "frr learn": [2], "fec events": [9000], "bare stream": [10_000], "install": [1]}
    assert [row[3:] for row in cells(results, goals=True)[2:]] == [
        ["0.50", "at most 0.33", "NO"],
        ["0.90", "at least 0.80", "yes"],
        ["", "", ""],
    ]
