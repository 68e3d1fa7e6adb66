"""Mutation testing: change one small thing in the source, and see whether a test notices.

    python scripts/mutate.py --count 150 --seed 0

It works on a copy in `build/mutation`. The tests run once under coverage. Each mutant then meets only the
tests that run its line, in a forked process that has the libraries loaded. A mutant that is still alive at
the time limit counts as a survivor. It needs `fork`, so it does not run on Windows.
"""

import argparse
import ast
import copy
import importlib
import json
import os
import random
import shutil
import signal
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import coverage
import pytest

SOURCES = ("nbtorch/detection", "nbtorch/diagnosis", "nbtorch/forecasting", "nbtorch/models/two_views")
TESTS = (
    "tests/detection",
    "tests/diagnosis",
    "tests/forecasting",
    "tests/models/test_two_views.py",
    "tests/monitoring",
    "tests/snapshots",
    "tests/test_documented_formulas.py",
    "tests/test_fixtures.py",
    "tests/numerics/test_kernels.py",
    "tests/test_leakage.py",
)
SNAPSHOTS_AND_KERNELS = ("tests/snapshots/test_snapshots.py", "tests/numerics/test_kernels.py")
COPIED = ("nbtorch", "benchmarks", "conf", "tests", "docs", "notebooks", "README.md", "pyproject.toml")
PRELOADED = ("torch", "lightning", "pandas", "numba", "scipy.signal", "scipy.stats", "hypothesis", "hydra")

SWAPS: dict[type, type] = {
    ast.Add: ast.Sub,
    ast.Sub: ast.Add,
    ast.Mult: ast.Div,
    ast.Div: ast.Mult,
    ast.BitAnd: ast.BitOr,
    ast.BitOr: ast.BitAnd,
    ast.And: ast.Or,
    ast.Or: ast.And,
    ast.Lt: ast.GtE,
    ast.LtE: ast.Gt,
    ast.Gt: ast.LtE,
    ast.GtE: ast.Lt,
    ast.Eq: ast.NotEq,
    ast.NotEq: ast.Eq,
}
OPPOSITES = {"min": "max", "amin": "amax", "minimum": "maximum", "argmin": "argmax", "any": "all"}
OPPOSITES |= {second: first for first, second in OPPOSITES.items()}


class Mutant(NamedTuple):
    """One expression of a file, and what takes its place."""

    path: Path
    node: ast.expr
    changed: ast.expr

    def __str__(self) -> str:
        return f"{self.path}:{self.node.lineno}: {ast.unparse(self.node)} -> {ast.unparse(self.changed)}"

    def applied_to(self, source: bytes) -> bytes:
        """The text of the file with the change."""
        lines = source.splitlines(keepends=True)
        assert self.node.end_lineno is not None and self.node.end_col_offset is not None
        start = sum(map(len, lines[: self.node.lineno - 1])) + self.node.col_offset
        end = sum(map(len, lines[: self.node.end_lineno - 1])) + self.node.end_col_offset
        return source[:start] + f"({ast.unparse(self.changed)})".encode() + source[end:]


def mutated(node: ast.expr) -> ast.expr | None:
    """The expression with one change, if it is of a kind that has one."""
    changed: Any = copy.deepcopy(node)
    match node:
        case ast.BinOp(op=operator) | ast.BoolOp(op=operator) if type(operator) in SWAPS:
            changed.op = SWAPS[type(operator)]()
        case ast.Compare(ops=[first, *_]) if type(first) in SWAPS:
            changed.ops[0] = SWAPS[type(first)]()
        case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
            return operand
        case ast.Constant(value=bool(flag)):
            changed.value = not flag
        case ast.Constant(value=int(number) | float(number)):
            changed.value = 2 * number or 1
        case ast.Call(func=ast.Name(id=name)) if name in OPPOSITES:
            changed.func.id = OPPOSITES[name]
        case ast.Call(func=ast.Attribute(attr=name)) if name in OPPOSITES:
            changed.func.attr = OPPOSITES[name]
        case _:
            return None
    return changed


def expressions(node: ast.AST) -> Iterator[ast.expr]:
    """Those that compute something: not annotations, messages, assertions or decorators."""
    if isinstance(node, ast.JoinedStr | ast.Raise | ast.Assert):
        return
    if isinstance(node, ast.expr):
        yield node
    for name, value in ast.iter_fields(node):
        if name not in ("annotation", "returns", "decorator_list"):
            for child in value if isinstance(value, list) else [value]:
                if isinstance(child, ast.AST):
                    yield from expressions(child)


def all_mutants() -> list[Mutant]:
    """Of the files under `SOURCES`."""
    found = []
    for path in sorted(path for folder in SOURCES for path in Path(folder).rglob("*.py")):
        for node in expressions(ast.parse(path.read_bytes())):
            if (changed := mutated(node)) is not None:
                found.append(Mutant(path, node, changed))
    return found


class Survey:
    """A pytest plug-in that notes which test runs which line, and how long each test takes."""

    def __init__(self) -> None:
        self.coverage = coverage.Coverage(data_file=None, include=[f"{folder}/*" for folder in SOURCES])
        self.seconds: dict[str, float] = defaultdict(float)

    def pytest_runtest_setup(self, item: pytest.Item) -> None:
        # A fixture may serve any test of its file.
        self.coverage.switch_context(item.nodeid.partition("::")[0])

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_call(self, item: pytest.Item) -> None:
        self.coverage.switch_context(item.nodeid)

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        self.seconds[report.nodeid] += report.duration


def survey(path: Path) -> int:
    """Run the tests on the unchanged source, and write what `tests_for` needs."""
    plugin = Survey()
    plugin.coverage.start()
    status = pytest.main(["-q", *(test for test in TESTS if Path(test).exists())], plugins=[plugin])
    plugin.coverage.stop()
    data = plugin.coverage.get_data()
    lines = {os.path.relpath(file): data.contexts_by_lineno(file) for file in data.measured_files()}
    path.write_text(json.dumps({"lines": lines, "seconds": plugin.seconds}), encoding="utf-8")
    return status


def tests_for(mutant: Mutant, surveyed: dict[str, Any]) -> list[str]:
    """The tests that may notice a mutant: the snapshots, which notice most, and then the quickest files."""
    by_line = surveyed["lines"].get(str(mutant.path), {})
    contexts = set(by_line.get(str(mutant.node.lineno), ())) - {""}
    if not contexts:  # A constant, which is set before coverage knows of any test.
        contexts = {context for own in by_line.values() for context in own}
    if b"nbtorch.numerics.kernels" in mutant.path.read_bytes():  # Coverage does not see compiled loops.
        contexts |= set(SNAPSHOTS_AND_KERNELS)
    by_file = defaultdict(list)
    for test in surveyed["seconds"]:
        file = test.partition("::")[0]
        if test in contexts or file in contexts:
            by_file[file].append(test)

    def urgency(file: str) -> tuple[bool, float]:
        return "snapshots" not in file, sum(surveyed["seconds"][test] for test in by_file[file])

    return [test for file in sorted(by_file, key=urgency) for test in by_file[file]]


def forked(work: Callable[[], int], seconds: int, is_quiet: bool) -> int:
    """The exit status of `work` in a child process; negative if it crashed or ran out of time."""
    if (child := os.fork()) == 0:
        for stream in (sys.stdout, sys.stderr) if is_quiet else ():
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        signal.setitimer(signal.ITIMER_PROF, seconds)  # Processor time, so that a busy machine is fair.
        status = work()
        sys.stdout.flush()
        os._exit(status)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def dies(mutant: Mutant, tests: list[str], seconds: int) -> bool:
    """Whether one of the tests fails with the mutant in place."""
    if not tests:
        return False
    source = mutant.path.read_bytes()
    times = mutant.path.stat()
    try:
        mutant.path.write_bytes(mutant.applied_to(source))
        status = forked(lambda: pytest.main(["-x", "-q", "--tb=no", *tests]), seconds, is_quiet=True)
    finally:
        mutant.path.write_bytes(source)
        os.utime(mutant.path, ns=(times.st_atime_ns, times.st_mtime_ns))  # Compiled loops stay cached.
    return status not in (0, -signal.SIGPROF)


def enter_copy(folder: Path) -> None:
    """Copy the project, and work there from now on."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    for name in COPIED:
        copier: Any = shutil.copytree if Path(name).is_dir() else shutil.copy
        copier(name, folder / name)
    os.chdir(folder)
    sys.path.insert(0, str(Path.cwd()))


def main() -> None:
    """Print each mutant with its fate, and the share that died."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--count", type=int, default=150, help="how many mutants to draw")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=int, default=60, help="the time limit for each mutant")
    options = parser.parse_args()

    enter_copy(Path("build/mutation"))
    os.environ |= {"OMP_NUM_THREADS": "1", "NBTORCH_MUTANTS": "1"}
    for library in PRELOADED:
        importlib.import_module(library)
    if forked(lambda: survey(Path("survey.json")), seconds=0, is_quiet=False):
        sys.exit("The tests must pass before the source is changed.")
    surveyed = json.loads(Path("survey.json").read_text(encoding="utf-8"))

    candidates = all_mutants()
    dead = 0
    for mutant in random.Random(options.seed).sample(candidates, options.count):
        has_died = dies(mutant, tests_for(mutant, surveyed), options.seconds)
        dead += has_died
        print("died    " if has_died else "SURVIVED", mutant, flush=True)
    share = dead / options.count
    print(f"{dead} of {options.count} mutants died ({share:.0%}), drawn from {len(candidates):,}.")


if __name__ == "__main__":
    main()
