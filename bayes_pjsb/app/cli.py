"""The command line. The numerical layers load only once a command needs them."""

import sys
import warnings
from collections.abc import Callable, Iterable
from contextvars import copy_context
from pathlib import Path
from typing import Any

import click

from bayes_pjsb.app.signals import clean_exit
from bayes_pjsb.app.simulate import simulate
from bayes_pjsb.errors import SPELLING, DataError, SpecError

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130

_FILE = click.Path(dir_okay=False, path_type=Path)
_out = click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="Folder for the report, the tables and the saved result.",
)
_json = click.option(
    "--json", "as_json", is_flag=True, help="Print params, bse, llf, nobs and converged as JSON."
)


def _reading_options(command: Callable[..., None]) -> Callable[..., None]:
    options = {
        "sheet": "The workbook's sheet, by name.",
        "header": "The line that holds the column names, from 1.",
        "encoding": "The file's encoding, such as utf-8 or cp1252.",
        "thousands": "The file's thousands separator.",
        "decimal": "The file's decimal mark.",
        "sep": "The file's column separator.",
    }
    command = click.option(
        "--na-values",
        multiple=True,
        callback=lambda _context, _option, values: values or None,
        help="A further word or code for a missing value, such as -999. Repeat it for several.",
    )(command)
    for name, text in options.items():
        command = click.option(f"--{name}", type=int if name == "header" else str, help=text)(command)
    return command


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


class _SeveralNumbers(click.Command):
    """Lets `--q 0.1 0.5` and `--q 0.1,0.5` stand for a repeated option, and `--bounds 0,100` for two values."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        words: list[str] = []
        option = None
        for word in (
            piece
            for arg in args
            for piece in (arg.split("=", 1) if arg.startswith(("--q=", "--bounds=")) else [arg])
        ):
            if option and _all_numbers(word.split(",")):
                for number in word.split(","):
                    words += [option, number] if option == "--q" and words[-1] != option else [number]
            else:
                words.append(word)
                option = word if word in ("--q", "--bounds") else None
        return super().parse_args(ctx, words)


def _all_numbers(words: Iterable[str]) -> bool:
    try:
        return bool([float(word) for word in words])
    except ValueError:
        return False


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="bayes-pjsb")
def cli() -> None:
    """Quantile regression for rates, proportions and scores.

    \b
    Examples:
      bayes-pjsb demo
      bayes-pjsb fit plans.csv --formula "share ~ log(income)" --q 0.9 --out results

    The exit status is 0, 2 for bad input, or 3 for a fit that did not converge.
    """
    SPELLING.set("flags")


@cli.command()
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="bayes-pjsb-demo",
    show_default=True,
    help="Folder for the plots and the report.",
)
def demo(out: Path) -> None:
    """Run the whole analysis on Engel's household budgets.

    \b
    Example:
      bayes-pjsb demo --out engel
    """
    from bayes_pjsb.app.demo import run_demo

    sys.exit(0 if run_demo(out) else NOT_CONVERGED)


def _analyse(settings: dict[str, Any], folder: Path, out: Path | None, as_json: bool) -> None:
    from bayes_pjsb.app import analysis, results

    described = analysis.Analysis(**settings)
    if out is not None:
        results.check_writable(out, described.formula)
    result = described.run(folder)
    if out is not None:
        results.write_folder(out, results.standard_files(result))
    click.echo(results.as_json(result) if as_json else result.summary())
    sys.exit(0 if result.converged else NOT_CONVERGED)


@cli.command(cls=_SeveralNumbers)
@click.argument("data", type=_FILE)
@click.option("--formula", required=True, help="y ~ quantile terms | dispersion terms | boundary terms.")
@click.option("--q", type=float, multiple=True, help="The quantile's level.  [default: 0.5]")
@click.option("--family", help="rpgjsb1 (the default) or rpgjsb2.")
@click.option("--kernel", help="Such as logistic (the default), normal or cauchy.")
@click.option("--link", help="Such as logit (the default), probit, cauchit, loglog or cloglog.")
@click.option(
    "--priors", help="flat, or a TOML table: '{log_alpha = {dist = \"Normal\", mu = 0, sigma = 1}}'."
)
@click.option("--weights", metavar="COLUMN", help="Frequency weights.")
@click.option(
    "--bounds", type=float, nargs=2, metavar="LOW HIGH", help="The response's limits.  [default: 0 1]"
)
@click.option("--boundary", help="For a response at a limit: error (the default), inflate or squeeze.")
@click.option("--missing", help="For a row with a missing value: drop (the default) or error.")
@click.option("--method", help="ml (the default), map, find_map or nuts.")
@click.option("--cov", help="observed (the default), robust or cluster.")
@click.option("--groups", metavar="COLUMN", help="The clusters, for --cov cluster.")
@click.option("--draws", type=int, help="For nuts: draws in each chain.  [default: 1000]")
@click.option("--tune", type=int, help="For nuts: warm-up draws.  [default: 1000]")
@click.option("--chains", type=int, help="For nuts: chains.  [default: 4]")
@click.option("--target-accept", type=float, help="For nuts: raise it to 0.99 against divergences.")
@click.option("--seed", "--random-seed", "random_seed", type=int, help="For nuts: the seed.")
@click.option("--index", metavar="COLUMN", help="The column that names the rows.")
@_reading_options
@_json
@_out
def fit(out: Path | None, as_json: bool, q: tuple[float, ...], priors: str | None, **options: Any) -> None:
    """Fit a model to the table in the file DATA.

    \b
    Examples:
      bayes-pjsb fit engel.csv --formula "share ~ log(income)" --q 0.9
      bayes-pjsb fit plans.xlsx --formula "prate ~ mrate | 1 | mrate" --bounds 0 100 --out results
      bayes-pjsb fit engel.csv --formula "share ~ log(income)" --method nuts --seed 1 --json
    """
    from bayes_pjsb.app.analysis import priors_from_text

    if len(q) > 1:
        raise click.UsageError("A fit has one --q. Save it with --out, then ask predict for any levels.")
    _analyse(
        _given({**options, "q": q[0] if q else None, "priors": priors_from_text(priors)}),
        Path(),
        out,
        as_json,
    )


@cli.command()
@click.argument("analysis", type=_FILE)
@_json
@_out
def run(analysis: Path, as_json: bool, out: Path | None) -> None:
    """Run the analysis that a TOML file describes. Its keys are the options of fit.

    \b
    Example:
      bayes-pjsb run models/engel.toml --out results
    """
    from bayes_pjsb.app.analysis_file import read_settings

    SPELLING.set("toml")
    _analyse(read_settings(analysis), analysis.parent, out, as_json)


@cli.command(cls=_SeveralNumbers)
@click.argument("saved", type=_FILE)
@click.argument("new_data", type=_FILE)
@click.option("--q", type=float, multiple=True, help="One level or several.  [default: the model's]")
@click.option("--level", type=float, default=0.95, show_default=True, help="Of the intervals.")
@click.option(
    "--index", metavar="COLUMN", help="A column that names the rows.  [default: their numbers, from 0]"
)
@_reading_options
def predict(
    saved: Path, new_data: Path, q: tuple[float, ...], level: float, index: str | None, **reading: Any
) -> None:
    """Print quantiles for the rows of NEW_DATA as CSV, from the result in SAVED.

    \b
    Example:
      bayes-pjsb predict results/result.pjsb new.csv --q 0.1 0.5 0.9 > quantiles.csv
    """
    from bayes_pjsb.api.loading import load
    from bayes_pjsb.app.analysis import indexed
    from bayes_pjsb.app.results import table_text
    from bayes_pjsb.data.files import read_table

    result = load(saved)
    table = result.predict(indexed(read_table(new_data, **reading), index), q=list(q) or None, level=level)
    # Bytes, so that names survive whatever the terminal's encoding is.
    click.echo(table_text(table, "row").encode(), nl=False)
    sys.exit(0 if result.converged else NOT_CONVERGED)


cli.add_command(simulate)


def main(args: list[str] | None = None) -> None:
    """Run a command, and turn what goes wrong into one message and an exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with clean_exit(), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
        try:
            # In a context of its own, so that a caller in Python keeps its spelling.
            copy_context().run(cli.main, args, prog_name="bayes-pjsb", standalone_mode=False)
        except click.ClickException as error:
            error.show()
            sys.exit(BAD_INPUT)
        except click.Abort:
            click.echo("Interrupted.", err=True)
            sys.exit(INTERRUPTED)
        except (DataError, SpecError, OSError) as error:
            click.echo(f"Error: {error}", err=True)
            sys.exit(BAD_INPUT)
