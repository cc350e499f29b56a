"""What each command does. Imports wait until one needs them, so that `--help` and `convert` do without JAX."""

import argparse
import contextlib
import dataclasses
import gc
import os
import sys
import textwrap
from typing import TYPE_CHECKING, Any

import dem_jax

if TYPE_CHECKING:
    from dem_jax import Problem, Result

INFEASIBLE = 1
"""The exit status for an answer that breaks a constraint."""


def note(text: str) -> None:
    print(text, file=sys.stderr)


def _read(arguments: argparse.Namespace) -> "Problem":
    names = ("format", "kind", "sense", "index", "header", "columns")
    problem = dem_jax.read(arguments.file, **{name: getattr(arguments, name) for name in names})
    note(f"Read {'standard input' if arguments.file == '-' else arguments.file} as {problem.source}")
    return problem


def _check_output(path: str, input_file: str) -> None:
    from dem_jax.system.files import check_writable

    check_writable(path)
    if os.path.exists(path) and os.path.exists(input_file) and os.path.samefile(path, input_file):
        raise ValueError(f"{path} is the input file; write to another")


def _print(result: "Result", as_json: bool) -> None:
    from dem_jax.api.display import in_words
    from dem_jax.formats.results import result_to_json

    for text in result.notes:
        note(text)
    if as_json:
        print(result_to_json(result))
    else:
        print("\n".join(f"{name:<10} {text}" for name, text in in_words(result, "--out or --json gives them all")))
    sys.stdout.flush()


def _plot(result: "Result", path: str) -> None:
    from dem_jax.plots import progress, style
    from dem_jax.system.files import write_atomically

    figure = progress(result).get_figure(root=True)
    assert figure is not None
    write_atomically(path, style.rendered(figure, path[-3:].lower()))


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
    from dem_jax.runtime import solvers

    options = {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not equals:
            raise ValueError(f"--set takes NAME=VALUE, not {setting!r}")
        options[name] = text if name in ("initial", "factor") else _option_value(text)
    solvers.request(solver, options)
    return options


def solve(arguments: argparse.Namespace) -> int:
    from dem_jax.api.display import time_table
    from dem_jax.api.solve import Hooks, hooked_solve
    from dem_jax.formats.solutions import read_assignment
    from dem_jax.runtime import loading

    for path in (arguments.out, arguments.plot):
        if path is not None:
            _check_output(path, arguments.file)
    if arguments.plot is not None and not arguments.plot.lower().endswith((".png", ".pdf", ".svg")):
        raise ValueError(f"--plot writes .png, .pdf or .svg, not {arguments.plot}")
    if arguments.plot is not None and arguments.plot == arguments.out:
        raise ValueError("--plot and --out must be different files")
    options = _options(arguments.set, arguments.solver)
    problem = _read(arguments)
    if "initial" in options:
        options["initial"] = read_assignment(options["initial"], problem)
    if "factor" in options:
        options["factor"] = dem_jax.load_result(saved := options["factor"]).factor
        if options["factor"] is None:
            raise ValueError(f"{saved} holds no factor; save one with --set record=true")
    if arguments.target is None and (arguments.time_limit or 0) >= loading.LOAD_SECONDS:
        loading.load()  # The search is sure to need JAX, so the limit is not spent on importing it.
    gc.freeze()  # Tracing allocates a lot, and each collection would walk all of JAX's modules again.
    goals = {name: getattr(arguments, name) for name in ("solver", "seed", "time_limit", "target", "bound", "prove")}
    with arguments.signals.stopping_a_solve() as should_stop:
        hooks = Hooks(interrupt_function=should_stop)
        result = hooked_solve(problem, **goals, device=arguments.device, hooks=hooks, options=options)
    if not options.get("record"):
        result = dataclasses.replace(result, factor=None)
    try:  # A closed or blocked pipe must not cost the saved answer, nor a full disk the printed one.
        if arguments.out is not None:
            dem_jax.save_result(result, arguments.out)
    finally:
        with contextlib.suppress(BrokenPipeError):
            _print(result, arguments.json)
    if arguments.verbose:
        note(time_table(result))
    if arguments.plot is not None:
        _plot(result, arguments.plot)
    if arguments.signals.owns_process and not arguments.signals.has_come and _is_busy():
        if _can_store_programs():  # Python waits for the threads that compile before it exits.
            note("Finishing a compilation, so that later runs start at once. Ctrl-C skips it.")
        else:
            arguments.signals.must_not_wait = True
    return 0 if result.feasible else INFEASIBLE


def _can_store_programs() -> bool:
    from dem_jax.system import cache

    try:
        cache.writable_folder()
    except OSError:
        return False
    return True


def _is_busy() -> bool:
    """Whether JAX is still being imported, or is compiling."""
    from dem_jax.runtime import loading

    if not loading.is_loaded():
        return loading.is_turn_taken()
    from dem_jax.runtime import compiler

    return compiler.is_compiling()


def warm_up(arguments: argparse.Namespace) -> None:
    from dem_jax.api import warm
    from dem_jax.system import cache

    folder = cache.writable_folder()
    options = _options(arguments.set, arguments.solver)
    if arguments.files:
        problems = ((file, dem_jax.read(file, arguments.format, arguments.kind)) for file in arguments.files)
    elif arguments.solver == "auto":
        problems = (each for each in warm.one_of_each_class(arguments.sparse_up_to, arguments.dense_up_to))
    else:
        raise ValueError("a solver other than auto has classes of its own, so name the files to warm it for")
    for name, problem in problems:
        note(f"Compiling for {name}")
        warm.warm(problem, arguments.solver, arguments.bound, bool(arguments.files), device=arguments.device, **options)
    entries = cache.entries(folder)
    used, most = sum(status.st_size for _, status in entries) / 2**20, cache.most_bytes() / 2**20
    print(f"{folder} holds {len(entries)} programs, in {used:.0f} MB of at most {most:.0f}")


def evaluate(arguments: argparse.Namespace) -> int:
    from dem_jax.formats.solutions import read_assignment
    from dem_jax.model.constraints import broken_in_words

    problem = _read(arguments)
    x = read_assignment(arguments.solution, problem)
    print(f"{problem.evaluate(x):.15g}")
    if violations := problem.violations(x):
        note(f"It breaks {broken_in_words(violations)}.")
    return INFEASIBLE if violations else 0


def convert(arguments: argparse.Namespace) -> None:
    _check_output(arguments.out, arguments.file)
    problem = _read(arguments).with_penalties() if arguments.penalties else _read(arguments)
    note(f"Wrote {arguments.out} as {dem_jax.write(problem, arguments.out, arguments.to)}")


def list_solvers(arguments: argparse.Namespace) -> None:
    from dem_jax.model.options import Option
    from dem_jax.runtime import solvers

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
