"""python -m bench [SCENARIO ...]"""

import argparse
import compileall
import os
import re
import sys
import time
import traceback
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from bench import report
from bench.scenarios import SCENARIOS, measure
from bench.testbed import Options

_ROOT = Path(__file__).parent.parent
_PACKAGES = ("agent", "forwarding", "ipc", "ldp")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench")
    parser.add_argument("scenarios", nargs="*", metavar="SCENARIO", help=f"of {', '.join(SCENARIOS)}; default: all")
    parser.add_argument("--runs", type=int, default=5, help="of each measurement; the slower ones take half, or one")
    parser.add_argument("--fecs", type=int, default=100_000)
    parser.add_argument("--docs", action="store_true", help="write the table and chart to docs/")
    arguments = parser.parse_args()
    if unknown := set(arguments.scenarios) - SCENARIOS.keys():
        parser.error(f"no such scenario: {', '.join(sorted(unknown))}")
    if arguments.docs and arguments.scenarios:
        parser.error("--docs writes the whole table, so it runs every scenario")
    if os.geteuid():
        parser.error("the benchmarks build network namespaces and run FRR, which needs root")

    for package in _PACKAGES:  # as installing does; with PYTHONDONTWRITEBYTECODE, every start would compile them
        compileall.compile_dir(_ROOT / package, quiet=1)
    results, failed = _run(arguments.scenarios or list(SCENARIOS), Options(arguments.runs, arguments.fecs))
    print(report.table(results, goals=True))
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")
    if arguments.docs:
        page, table = _ROOT / "docs/performance.md", report.table(results, goals=False)
        page.write_text(re.sub(r"(?m)^\| Work +\| lsrd .*\n(\|.*\n)*", f"{table}\n", page.read_text(), count=1))
        page.with_suffix(".svg").write_text(report.chart(results))


def _run(names: list[str], options: Options) -> tuple[report.Results, list[str]]:
    """The samples of the scenarios, and the names of those that failed. One failure does not cost the others."""
    results: dict[str, list[float]] = defaultdict(list)
    failed = []
    for name in names:
        started = time.monotonic()
        try:
            for part in range(len(SCENARIOS[name])):
                # A process each, since gRPC's threads stay in the namespace where they were started.
                with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
                    for sample, value in pool.submit(measure, name, part, options).result():
                        results[sample].append(value)
        except Exception:
            traceback.print_exc()
            failed.append(name)
        print(f"{name}: {time.monotonic() - started:.0f} s", file=sys.stderr, flush=True)
    return results, failed


if __name__ == "__main__":
    main()
