"""Run every CUDA test and every GPU benchmark in under 8 minutes, with no network and no data.

It goes on after a step that fails or hangs, and adds to log.txt and figures.txt as it goes.
The exit code is 0 if every step passed, 1 if one did not, and 2 if there is no GPU.
"""

import argparse
import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
GRACE = 15  # Seconds in which an interrupted pytest can report. It waits 10 for its workers.
MACHINE = """
import importlib.metadata, os, platform, sys, torch
if sys.argv[1] == "cuda" and not torch.cuda.is_available():
    sys.exit(f"torch {torch.__version__} finds no CUDA device")
print(torch.cuda.get_device_name() if sys.argv[1] == "cuda" else "A dry run, on no GPU")
print(f"{os.cpu_count()} cores, Python {platform.python_version()}, CUDA {torch.version.cuda}")
for name in ["torch", "triton", "numba", "numpy", "pyro-ppl", "pyro-api", "arviz-stats"]:
    found = next(iter(importlib.metadata.distributions(name=name)), None)
    print(name, found.version if found else "is missing")
"""


class Step(NamedTuple):
    name: str
    seconds: float  # It also gets the time that earlier steps have left over.
    words: list[str]  # Python's arguments.
    output: str = "log.txt"  # Its errors always go to the log.


def plan(dry_run: bool, wheels: list[Path], site: str) -> list[Step]:
    """Return the steps. They run one at a time, so a benchmark has the GPU to itself."""
    device = "cpu" if dry_run else "cuda"
    install = "-m pip install --no-index --no-deps --no-compile --disable-pip-version-check"
    workers = 1 if dry_run else min(16, os.cpu_count() or 1)
    tests = f"-m pytest -m cuda --slow --numprocesses {workers} --dist worksteal -v --tb=short"
    tests += " --continue-on-collection-errors --durations 15 -o faulthandler_timeout=150"

    def benchmark(name: str, seconds: int, script: str, options: str, tiny: str) -> Step:
        words = f"scripts/benchmarks/{script}.py --device {device} {tiny if dry_run else options}"
        return Step(name, seconds, words.split(), "figures.txt")

    def kernels(name: str, seconds: int, options: str) -> Step:
        tiny = f"{options} --rows 20 --repeats 1 --no-compile"
        return benchmark(name, seconds, "kernels", f"{options} --repeats 5", tiny)

    few_steps, few_rows = "--programs logistic --seconds 0.01", "--rows 200 --columns 2 --calls 1"
    steps = [
        Step("machine", 15, ["-c", MACHINE, device], "figures.txt"),
        Step("tests", 145, tests.split()),
        kernels("kernels", 70, "--rows 16000000"),
        kernels("kernels in many dimensions", 60, "--rows 500000 --classes 1000 --dimensions 32"),
        benchmark("variational steps", 110, "variational/steps", "--seconds 0.1", few_steps),
        benchmark("sampling", 60, "engine/large_logistic", "", few_rows),
    ]
    if wheels:
        steps.insert(0, Step("wheels", 15, [*install.split(), "--target", site, *map(str, wheels)]))
    return steps


def execute(step: Step, folder: Path, environment: dict[str, str], seconds: float) -> str:
    """Run a step, end it and its children within so many seconds, and say how it went."""
    grace = min(GRACE, seconds / 4)
    with open(folder / step.output, "a") as output, open(folder / "log.txt", "a") as log:
        process = subprocess.Popen(
            [sys.executable, "-u", "-X", "faulthandler", *step.words],
            cwd=ROOT,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=log,
            process_group=0,
        )
    try:
        code = process.wait(seconds - grace)
        return f"failed with code {code}" if code else "passed"
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGINT)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(grace)
        return "ran out of time"
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


def note(text: str, *files: Path) -> None:
    print(text, flush=True)
    for file in set(files):
        with open(file, "a") as opened:
            print(text, file=opened)


def run(steps: list[Step], folder: Path, environment: dict[str, str]) -> int:
    """Take the steps within the sum of their seconds, and return the exit code."""
    log, deadline, outcomes = folder / "log.txt", time.monotonic(), {}
    for step in steps:
        begun, deadline = time.monotonic(), deadline + step.seconds
        title = step.name if step.words[0] == "-c" else f"{step.name}: {' '.join(step.words)}"
        note(f"\n## {time.strftime('%F %T')} {title}", log, folder / step.output)
        outcomes[step.name] = outcome = execute(step, folder, environment, deadline - begun)
        note(f"{outcome}, after {time.monotonic() - begun:.0f} s", log, folder / step.output)
        if step.name == "machine" and outcome.startswith("failed"):
            print(
                f"{sys.executable} has no torch that can use a GPU; {log} says why. Set PYTHON "
                "to one that has, or pass --dry-run to try the steps on the CPU.",
                file=sys.stderr,
            )
            return 2
    lines = [f"{name}: {outcome}" for name, outcome in outcomes.items()]
    note("\n".join([f"\n## Summary of {folder}", *lines]), log)
    return int(set(outcomes.values()) != {"passed"})


def main() -> int:
    parser = argparse.ArgumentParser("scripts/gpu", description=__doc__)
    parser.add_argument(
        "folder", nargs="?", type=Path, default=ROOT / "runs" / "gpu", help="by default runs/gpu"
    )
    parser.add_argument("--wheels", type=Path, help="a folder of wheels, to use for this run only")
    parser.add_argument("--dry-run", action="store_true", help="try the steps, small, on the CPU")
    options = parser.parse_args()
    wheels = sorted(options.wheels.resolve().glob("*.whl")) if options.wheels else []
    if options.wheels and not wheels:
        parser.error(f"{options.wheels} holds no wheels")
    try:
        options.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"{options.folder} cannot be the folder: {error.strerror}")
    # Either signal then ends the running step too. A background job would inherit a deaf SIGINT.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as site:
        paths = filter(None, [str(ROOT), site, os.environ.get("PYTHONPATH")])
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
        environment.pop("TRITON_INTERPRET", None)
        if options.dry_run:
            environment["CUDA_VISIBLE_DEVICES"] = ""
        return run(plan(options.dry_run, wheels, site), options.folder, environment)


if __name__ == "__main__":
    sys.exit(main())
