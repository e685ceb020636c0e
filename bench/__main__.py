"""python -m bench [SCENARIO ...]"""

import argparse
import os
import re
import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from bench import report
from bench.scenarios import SCENARIOS, measure
from bench.testbed import Options

_ROOT = Path(__file__).parent.parent


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench")
    parser.add_argument("scenarios", nargs="*", metavar="SCENARIO", help=f"of {', '.join(SCENARIOS)}; default: all")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--fecs", type=int, default=100_000)
    parser.add_argument("--docs", action="store_true", help="write the table and chart to docs/")
    arguments = parser.parse_args()
    if unknown := set(arguments.scenarios) - SCENARIOS.keys():
        parser.error(f"no such scenario: {', '.join(sorted(unknown))}")
    if os.geteuid():
        parser.error("the benchmarks build network namespaces and run FRR, which needs root")

    results: dict[str, list[float]] = defaultdict(list)
    # A process each, since gRPC's threads stay in the namespace where they were started.
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for name in arguments.scenarios or SCENARIOS:
            for part in range(len(SCENARIOS[name])):
                print(f"{name} ...", file=sys.stderr, flush=True)
                for sample, value in pool.submit(measure, name, part, Options(arguments.runs, arguments.fecs)).result():
                    results[sample].append(value)

    table = report.table(results)
    chart = _ROOT / ("docs" if arguments.docs else "build") / "performance.svg"
    chart.parent.mkdir(exist_ok=True)
    chart.write_text(report.chart(results))
    print(f"{table}\n\nMedians of {arguments.runs} runs or more, with {arguments.fecs:,} FECs. Chart: {chart}")
    if arguments.docs:
        page = _ROOT / "docs/performance.md"
        page.write_text(re.sub(r"(?m)^\| Work .*\n(\|.*\n)*", f"{table}\n", page.read_text(), count=1))


if __name__ == "__main__":
    main()
