"""The `dem-jax` command. Imports wait until a command needs them, so that `--help` and `convert` do without JAX."""

import argparse
import dataclasses
import gc
import os
import re
import sys
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import dem_jax

if TYPE_CHECKING:
    from dem_jax import Problem, Result

SHOWN_VALUES = 60
INFEASIBLE = 1
"""The exit status for an answer that breaks a constraint."""


def _parser() -> argparse.ArgumentParser:
    reading = argparse.ArgumentParser(add_help=False)
    reading.add_argument("file", metavar="FILE", help="the problem, compressed or not; - for standard input")
    reading.add_argument("--format", metavar="F", help="the file's format, where it cannot be told")
    reading.add_argument("--kind", choices=("qubo", "ising", "maxcut"), help="what a matrix or an edge list means")
    reading.add_argument("--sense", choices=("min", "max"), help="in place of the format's own")
    reading.add_argument("--index", type=int, metavar="K", help="which instance of a file with several, from 1")

    parser = argparse.ArgumentParser(
        prog="dem-jax", description="Solve QUBO, Ising and MaxCut problems, with any linear constraints."
    )
    parser.add_argument("--version", action="version", version=f"dem-jax {dem_jax.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    solve = commands.add_parser("solve", parents=[reading], help="search for the best assignment")
    solve.add_argument("--solver", default="auto", metavar="S", help="see `dem-jax solvers` (default: auto)")
    solve.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a solver's option, such as steps=5000, keep=3 or initial=RESULT.json; may be repeated",
    )
    solve.add_argument("--time-limit", type=float, metavar="SECONDS", help="use this much time, compilation included")
    solve.add_argument("--target", type=float, metavar="V", help="stop at an objective this good")
    solve.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    solve.add_argument("--bound", action="store_true", help="prove how far from optimal the answer can be")
    solve.add_argument("--json", action="store_true", help="print the result as one JSON object")
    solve.add_argument("--out", metavar="RESULT.json", help="save the result")
    solve.set_defaults(run=_solve)
    solve._negative_number_matcher = re.compile(r"-\.?\d")  # argparse takes "-1e5" for a flag otherwise.

    evaluate = commands.add_parser("evaluate", parents=[reading], help="rescore a saved result or a list of values")
    evaluate.add_argument("solution", metavar="SOLUTION")
    evaluate.set_defaults(run=_evaluate)

    convert = commands.add_parser("convert", parents=[reading], help="write a problem in another format")
    convert.add_argument("out", metavar="OUT")
    convert.add_argument("--to", metavar="F", help="the format to write, if OUT's extension does not tell it")
    convert.add_argument("--penalties", action="store_true", help="write the QUBO with the constraints as penalties")
    convert.set_defaults(run=_convert)

    warm = commands.add_parser("warm", help="compile ahead of time, so that later solves start at once")
    warm.add_argument("files", nargs="*", metavar="FILE", help="compile for these problems, in place of every class")
    warm.add_argument("--sparse-up-to", type=int, default=20_480, metavar="N", help="spins (default: 20480)")
    warm.add_argument("--dense-up-to", type=int, default=2048, metavar="N", help="spins (default: 2048)")
    warm.add_argument("--format", metavar="F", help="the files' format, where it cannot be told")
    warm.add_argument("--kind", choices=("qubo", "ising", "maxcut"), help="what a matrix or an edge list means")
    warm.add_argument("--solver", default="auto", metavar="S", help="default: auto")
    warm.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="as for solve")
    warm.add_argument("--bound", action="store_true", help="compile for the bound too")
    warm.set_defaults(run=_warm)

    solvers = commands.add_parser("solvers", help="list the solvers and their options")
    solvers.add_argument("name", nargs="?", metavar="S", help="only this one")
    solvers.set_defaults(run=_solvers)
    return parser


def _note(text: str) -> None:
    print(text, file=sys.stderr)


def _read(arguments: argparse.Namespace) -> "Problem":
    problem = dem_jax.read(arguments.file, arguments.format, arguments.kind, arguments.sense, arguments.index)
    _note(f"Read {'standard input' if arguments.file == '-' else arguments.file} as {problem.source}")
    return problem


def _check_output(arguments: argparse.Namespace) -> None:
    from dem_jax.core.files import check_writable

    check_writable(arguments.out)
    if (
        os.path.exists(arguments.out)
        and os.path.exists(arguments.file)
        and os.path.samefile(arguments.out, arguments.file)
    ):
        raise ValueError(f"{arguments.out} is the input file; write to another")


def _option_value(text: str) -> Any:
    words = {"true": True, "false": False, "none": None, "null": None}
    if text.lower() in words:
        return words[text.lower()]
    for convert in (int, float):
        try:
            return convert(text)
        except ValueError:
            continue
    return text


def _options(settings: list[str], solver: str) -> dict[str, Any]:
    """The `--set` options, checked before the file is read."""
    from dem_jax.driver import solvers

    options = {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not equals:
            raise ValueError(f"--set takes NAME=VALUE, not {setting!r}")
        options[name] = text if name in ("initial", "factor") else _option_value(text)
    solvers.request(solver, options)
    return options


def _show(result: "Result") -> None:
    from dem_jax.core.constraints import broken_in_words

    def assignment(x: Any) -> str:
        named = not all(isinstance(label, int) for label in result.labels)
        words = [
            f"{label}={value}" if named else str(value)
            for label, value in zip(result.labels, x[:SHOWN_VALUES], strict=False)
        ]
        return " ".join(words) + (
            f" ... ({len(x):,} values; --out or --json gives them all)" if len(x) > len(words) else ""
        )

    rows = [("objective", f"{result.objective:.15g}" + (" (the cut's weight)" if result.kind == "maxcut" else ""))]
    if not result.feasible:
        rows.append(("feasible", f"no: it breaks {broken_in_words(result.violations)}"))
    if result.bound is not None:
        rows.append(("bound", f"{result.bound:.15g}"))
    if result.gap is not None:
        share = f" ({result.gap / abs(result.objective):.2%})" if result.objective else ""
        rows.append(("gap", f"{result.gap:.6g}{share}"))
    found = "" if result.stage == result.solver else f", found by {result.stage}"
    rows += [
        ("solver", f"{result.solver}{found}; seed {result.seed}"),
        ("stopped", f"{result.stop_reason}, after {result.seconds:.2f} s ({result.compile_seconds:.2f} s compiling)"),
        ("x", assignment(result.x)),
    ]
    for place, (value, x) in enumerate(zip(result.objectives[1:], result.samples[1:], strict=True), start=2):
        rows.append((f"answer {place}", f"{value:.15g}: {assignment(x)}"))
    print("\n".join(f"{name:<10} {text}" for name, text in rows))


def _solve(arguments: argparse.Namespace) -> int:
    from dem_jax.driver import compiler
    from dem_jax.formats.results import read_assignment, result_to_json

    if arguments.out is not None:
        _check_output(arguments)
    options = _options(arguments.set, arguments.solver)
    problem = _read(arguments)
    if "initial" in options:
        options["initial"] = read_assignment(options["initial"], problem)
    if "factor" in options:
        options["factor"] = dem_jax.load_result(saved := options["factor"]).factor
        if options["factor"] is None:
            raise ValueError(f"{saved} holds no factor; save one with --set record=true")
    gc.freeze()  # Tracing allocates a lot, and each collection would walk all of JAX's modules again.
    limits = {"time_limit": arguments.time_limit, "target": arguments.target, "bound": arguments.bound}
    result = dem_jax.solve(problem, arguments.solver, arguments.seed, **limits, **options)
    if not options.get("record"):
        result = dataclasses.replace(result, factor=None)
    for note in result.notes:
        _note(note)
    try:
        if arguments.json:
            print(result_to_json(result))
        else:
            _show(result)
    finally:  # A closed pipe must not cost the saved answer, nor a full disk the printed one.
        if arguments.out is not None:
            dem_jax.save_result(result, arguments.out)
    if compiler.is_compiling():
        sys.stdout.flush()
        _note("Finishing a compilation, so that the next run starts at once. `dem-jax warm` does this ahead of time.")
    return 0 if result.feasible else INFEASIBLE


def _warm(arguments: argparse.Namespace) -> None:
    from dem_jax.core import cache
    from dem_jax.driver import warm

    folder = cache.writable_folder()
    options = _options(arguments.set, arguments.solver)
    if arguments.files:
        problems = ((file, dem_jax.read(file, arguments.format, arguments.kind)) for file in arguments.files)
    elif arguments.solver == "auto":
        problems = (each for each in warm.one_of_each_class(arguments.sparse_up_to, arguments.dense_up_to))
    else:
        raise ValueError("a solver other than auto has classes of its own, so name the files to warm it for")
    for name, problem in problems:
        _note(f"Compiling for {name}")
        warm.warm(problem, arguments.solver, arguments.bound, **options)
    entries = cache.entries(folder)
    used, most = sum(status.st_size for _, status in entries) / 2**20, cache.most_bytes() / 2**20
    print(f"{folder} holds {len(entries)} programs, in {used:.0f} MB of at most {most:.0f}")


def _evaluate(arguments: argparse.Namespace) -> int:
    from dem_jax.core.constraints import broken_in_words
    from dem_jax.formats.results import read_assignment

    problem = _read(arguments)
    x = read_assignment(arguments.solution, problem)
    print(f"{problem.evaluate(x):.15g}")
    if violations := problem.violations(x):
        _note(f"It breaks {broken_in_words(violations)}.")
    return INFEASIBLE if violations else 0


def _convert(arguments: argparse.Namespace) -> None:
    _check_output(arguments)
    problem = _read(arguments).with_penalties() if arguments.penalties else _read(arguments)
    _note(f"Wrote {arguments.out} as {dem_jax.write(problem, arguments.out, arguments.to)}")


def _solvers(arguments: argparse.Namespace) -> None:
    from dem_jax.core.options import Option
    from dem_jax.driver import solvers

    def describe(name: str, option: Option) -> str:
        choices = f" ({' or '.join(option.rules.choices)})" if option.rules.choices else ""
        label = name if option.default is None else f"{name}={str(option.default).lower()}"
        return textwrap.fill(f"  {label:<24} {option.doc.removesuffix('.')}{choices}", 118, subsequent_indent=" " * 27)

    common = [describe(*entry) for entry in solvers.common_options().items()]
    for name in [arguments.name] if arguments.name else solvers.NAMES:
        solver = solvers.get(name)
        own = [line for entry in solvers.options(solver).items() if (line := describe(*entry)) not in common]
        print(f"{name}: {solver.summary}", *own, "", sep="\n")
    print("Every solver also takes these. An option with no value shown gets one from the problem.", *common, sep="\n")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # Labels may have letters that the terminal lacks.
    status = 0
    try:
        status = arguments.run(arguments) or 0
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        _note(f"dem-jax: {error or 'out of memory'}")
        return 2
    except KeyboardInterrupt:
        return 130
    return status
