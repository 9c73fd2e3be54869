"""``python -m tests.breakages [SEED [COUNT]]`` breaks the source at random, and lists what no test sees.

It works in a copy. One run of all tests finds those that reach each place. Each breakage then meets
these, the quickest first, for up to `SECONDS`.
"""

import ast
import copy
import os
import random
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
FOLDERS = "solvers", "patchops/formulations", "patchops/noise", "patchops/denoisers"
SECONDS = 60
_PAIRS = [(ast.Add, ast.Sub), (ast.Mult, ast.Div), (ast.And, ast.Or), (ast.Eq, ast.NotEq)]
_PAIRS += [(ast.Lt, ast.GtE), (ast.Gt, ast.LtE)]
OPPOSITE = dict(_PAIRS) | {b: a for a, b in _PAIRS}
_reached = set()


class Breakage(NamedTuple):
    file: str
    node: ast.expr
    broken: str


def reach(index):
    _reached.add(index)


def pytest_runtest_logreport(report):
    """As a plugin of the first run, log which places each passing test reached."""
    if report.when == "call":
        if report.passed:
            with open(ROOT / "reached.tsv", "a", encoding="utf-8") as log:
                log.writelines(f"{i}\t{report.duration}\t{report.nodeid}\n" for i in _reached)
        _reached.clear()


def _broken(node):
    """Return the expression with its operator turned into the opposite, if it has one."""
    node = copy.copy(node)
    if isinstance(node, ast.BinOp | ast.BoolOp) and type(node.op) in OPPOSITE:
        node.op = OPPOSITE[type(node.op)]()
    elif isinstance(node, ast.Compare) and type(node.ops[0]) in OPPOSITE:
        node.ops = [OPPOSITE[type(node.ops[0])](), *node.ops[1:]]
    else:
        return None
    return ast.unparse(node)


def _expressions(node, in_function=False):
    if isinstance(node, ast.JoinedStr):
        return
    if in_function and isinstance(node, ast.expr):
        yield node
    for child in ast.iter_child_nodes(node):
        yield from _expressions(child, in_function or isinstance(node, ast.FunctionDef))


def drawn(seed, count):
    """Return breakages, as many in each folder, of which none lies inside another."""
    rng, chosen = random.Random(seed), []
    for folder in FOLDERS:
        lines = {}
        for path in sorted((ROOT / folder).rglob("*.py")):
            file = path.relative_to(ROOT).as_posix()
            for node in _expressions(ast.parse(path.read_bytes())):
                if getattr(node, "lineno", 0) == node.end_lineno and (broken := _broken(node)):
                    lines.setdefault((file, node.lineno), []).append(Breakage(file, node, broken))
        chosen += map(rng.choice, rng.sample(list(lines.values()), count // len(FOLDERS)))
    return chosen


def _replace(root, breakage, text):
    path, node = root / breakage.file, breakage.node
    lines = path.read_bytes().split(b"\n")
    line = lines[node.lineno - 1]
    lines[node.lineno - 1] = (
        line[: node.col_offset] + f"({text})".encode() + line[node.end_col_offset :]
    )
    path.write_bytes(b"\n".join(lines))


def _passes(root, *arguments, timeout=None):
    command = [sys.executable, "-m", "pytest", "-q", "-n0", *arguments]
    env = os.environ | {"PYTHONPATH": str(root)}
    with open(root / "pytest.log", "a") as log:
        try:
            code = subprocess.call(command, cwd=root, env=env, stdout=log, timeout=timeout)
        except subprocess.TimeoutExpired:
            return False
    if code not in (0, 1):
        raise SystemExit(f"pytest could not run; see {root / 'pytest.log'}.")
    return code == 0


def reaching_tests(root, breakages):
    """Return, for each breakage, the seconds and names of the tests that reach its place."""
    whole = {root / each.file: (root / each.file).read_bytes() for each in breakages}
    for index, each in enumerate(breakages):
        call = f"__import__('tests.breakages').breakages.reach({index})"
        _replace(root, each, f"{call} or ({ast.unparse(each.node)})")
    if not _passes(root, "-p", "tests.breakages"):
        print(f"Tests that fail unbroken are left out; see {root / 'pytest.log'}.", flush=True)
    for path, source in whole.items():
        path.write_bytes(source)
    found = [[] for _ in breakages]
    for line in (root / "reached.tsv").read_text("utf-8").splitlines():
        index, seconds, name = line.split("\t")
        found[int(index)].append((float(seconds), name))
    return found


def survives(root, breakage, tests):
    spent = 0
    names = [name for seconds, name in sorted(tests) if (spent := spent + seconds) < SECONDS]
    path = root / breakage.file
    whole = path.read_bytes()
    _replace(root, breakage, breakage.broken)
    survived = not names or _passes(root, "-x", *names, timeout=5 * SECONDS)
    path.write_bytes(whole)
    return survived


def main(seed=0, count=40):
    root, breakages = Path(tempfile.mkdtemp()), drawn(seed, count)
    shutil.copytree(ROOT, root, ignore=shutil.ignore_patterns(".*"), dirs_exist_ok=True)
    reaching = reaching_tests(root, breakages)
    survivors = 0
    for each, tests in zip(breakages, reaching, strict=True):
        if survives(root, each, tests):
            survivors += 1
            place = f"{each.file}:{each.node.lineno}"
            print(f"{place}: {each.broken} (tests that reach it: {len(tests)})", flush=True)
    print(f"{survivors} of {len(breakages)} breakages survived. The copy is in {root}.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
