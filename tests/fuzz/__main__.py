"""python -m tests.fuzz [--seconds N] [TARGET ...]: fuzz each parser with atheris.

A target is a module here with `target(data)` and `SEEDS`. An input that crashes one is saved under findings/,
where test_targets.py replays it from then on.
"""

import argparse
import importlib
import multiprocessing
import sys
from pathlib import Path

HERE = Path(__file__).parent
TARGETS = sorted(path.stem for path in HERE.glob("*.py") if not path.stem.startswith(("_", "test_")))


def fuzz(name, seconds):
    import atheris

    with atheris.instrument_imports(include=["agent", "forwarding", "ipc", "ldp"]):
        module = importlib.import_module(f"tests.fuzz.{name}")
    corpus = HERE.parents[1] / "build/fuzz" / name
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(module.SEEDS):
        (corpus / f"seed-{number}").write_bytes(seed)
    (HERE / "findings").mkdir(exist_ok=True)
    options = [f"-max_total_time={seconds}", "-timeout=20", "-verbosity=0", "-print_final_stats=1"]
    atheris.Setup([name, *options, f"-artifact_prefix={HERE}/findings/{name}.", str(corpus)], module.target)
    atheris.Fuzz()


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz")
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"of {', '.join(TARGETS)}; default: all")
    parser.add_argument("--seconds", type=int, default=60, help="for each target")
    arguments = parser.parse_args()
    failed = []
    for name in arguments.targets or TARGETS:
        print(f"== {name}", flush=True)
        process = multiprocessing.Process(target=fuzz, args=(name, arguments.seconds))  # libFuzzer never returns
        process.start()
        process.join()
        failed += [name] if process.exitcode else []
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
