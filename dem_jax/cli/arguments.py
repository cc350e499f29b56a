"""The commands and their flags."""

import argparse
import re

import dem_jax
from dem_jax.cli import commands


def build_parser() -> argparse.ArgumentParser:
    reading = argparse.ArgumentParser(add_help=False)
    reading.add_argument("file", metavar="FILE", help="the problem, compressed or not; - for standard input")
    reading.add_argument("--format", metavar="F", help="the file's format, where it cannot be told")
    reading.add_argument("--kind", choices=("qubo", "ising", "maxcut"), help="what a matrix or an edge list means")
    reading.add_argument("--sense", choices=("min", "max"), help="in place of the format's own")
    reading.add_argument("--index", type=int, metavar="K", help="which instance of a file with several, from 1")
    reading.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether a table has one")
    reading.add_argument(
        "--columns", metavar="U,V[,W]", help="of an edge list's ends and weight: names, or numbers from 1"
    )

    parser = argparse.ArgumentParser(
        prog="dem-jax", description="Solve QUBO, Ising and MaxCut problems, with any linear constraints."
    )
    parser.add_argument("--version", action="version", version=f"dem-jax {dem_jax.__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    solve = subparsers.add_parser("solve", parents=[reading], help="search for the best assignment")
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
    solve.add_argument("--device", metavar="D", help="the platform to search on, such as gpu (default: cpu)")
    solve.add_argument("--bound", action="store_true", help="prove how far from optimal the answer can be")
    solve.add_argument("--prove", action="store_true", help="go on until the answer is proven optimal")
    solve.add_argument("--json", action="store_true", help="print the result as one JSON object")
    solve.add_argument("--verbose", action="store_true", help="also show each subsolver's seconds and gains")
    solve.add_argument("--out", metavar="RESULT.json", help="save the result")
    solve.add_argument("--plot", metavar="FILE", help="draw the answer and the bound against time: png, pdf or svg")
    solve.set_defaults(run=commands.solve)
    solve._negative_number_matcher = re.compile(r"-\.?\d")  # argparse takes "-1e5" for a flag otherwise.

    evaluate = subparsers.add_parser("evaluate", parents=[reading], help="rescore a saved result or a list of values")
    evaluate.add_argument("solution", metavar="SOLUTION")
    evaluate.set_defaults(run=commands.evaluate)

    convert = subparsers.add_parser("convert", parents=[reading], help="write a problem in another format")
    convert.add_argument("out", metavar="OUT")
    convert.add_argument("--to", metavar="F", help="the format to write, if OUT's extension does not tell it")
    convert.add_argument("--penalties", action="store_true", help="write the QUBO with the constraints as penalties")
    convert.set_defaults(run=commands.convert)

    warm = subparsers.add_parser("warm", help="compile ahead of time, so that later solves start at once")
    warm.add_argument("files", nargs="*", metavar="FILE", help="compile for these problems, in place of every class")
    warm.add_argument("--sparse-up-to", type=int, default=20_480, metavar="N", help="spins (default: 20480)")
    warm.add_argument("--dense-up-to", type=int, default=2048, metavar="N", help="spins (default: 2048)")
    warm.add_argument("--format", metavar="F", help="the files' format, where it cannot be told")
    warm.add_argument("--kind", choices=("qubo", "ising", "maxcut"), help="what a matrix or an edge list means")
    warm.add_argument("--solver", default="auto", metavar="S", help="default: auto")
    warm.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="as for solve")
    warm.add_argument("--device", metavar="D", help="as for solve")
    warm.add_argument("--bound", action="store_true", help="compile for the bound too")
    warm.set_defaults(run=commands.warm_up)

    solvers = subparsers.add_parser("solvers", help="list the solvers and their options")
    solvers.add_argument("name", nargs="?", metavar="S", help="only this one")
    solvers.set_defaults(run=commands.list_solvers)
    return parser
