"""The ``cplm`` command: fit a model to a file, and predict from a saved one."""

from __future__ import annotations

import argparse
import contextlib
import io
import os
import re
import sys
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import cplm_py
from cplm_py._errors import ArgumentError, CplmError, collected_warnings, suggestion
from cplm_py.fitting.catalogue import ONE_FORMULA_FITTERS
from cplm_py.io.files import as_path, replacing

_READING = {
    "sep": "the character between cells",
    "decimal": "the decimal mark, . or ,",
    "thousands": "the thousands separator",
    "encoding": "such as cp1252",
    "skip": "the lines above the header",
    "sheet": "a worksheet's name",
    "table": "a data frame's name in one of R's files, such as claims or 'study$claims'",
    "text": "columns to keep as text",
    "na_values": "what means missing",
    "names": "the columns' names, if the file has no header",
}
_FITTING = {
    "weights": "an expression over the columns",
    "offset": "an expression over the columns",
    "subset": "a condition on the rows",
    "link": "the mean's link",
    "dispformula": "a formula for the log dispersion, such as '~ x'",
    "p": "fix the Tweedie index",
    "phi": "fix the Tweedie dispersion: a number, or pearson",
    "weight_type": "dispersion or frequency",
    "family": "for glm, glmer, glmm and hglm",
    "ziformula": "for glmm: a formula for the zero part, such as '~ x'",
    "dist": "for zeroinfl, hurdle, zerotrunc and sevreg",
    "deductible": "for sevreg",
    "seed": "for bcplm",
}
_KINDS: dict[str, dict[str, Any]] = {
    "p": {"type": float},
    "phi": {"type": lambda text: text if text.isalpha() else float(text)},
    **{name: {"type": int} for name in ("skip", "seed")},
    **{name: {"nargs": "+"} for name in ("text", "na_values", "names")},
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ArgumentError(f"{message}. See '{self.prog} --help'.")


def _add_options(parser: argparse.ArgumentParser, title: str, options: dict[str, str]) -> None:
    group = parser.add_argument_group(title)
    for name, text in options.items():
        group.add_argument(f"--{name.replace('_', '-')}", help=text, **_KINDS.get(name, {}))


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="cplm", description="Fit Tweedie and count models from R formulas.")
    parser.add_argument("--version", action="version", version=f"cplm_py {cplm_py.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    fit = commands.add_parser("fit", help="fit a model and print its summary", allow_abbrev=False)
    fit.add_argument("file", help="a CSV, Excel, Parquet, RData, RDS, Stata or SAS file")
    fit.add_argument("formula", help="such as 'I(loss / exposure) ~ area', with --weights")
    fit.add_argument(
        "--model",
        choices=ONE_FORMULA_FITTERS,
        default="cplm",
        metavar="FITTER",
        help=f"one of {', '.join(ONE_FORMULA_FITTERS)}; by default, a Tweedie model",
    )
    fit.add_argument("--save", metavar="MODEL", help="write the model to this file")
    fit.add_argument("--format", choices=("text", "markdown", "latex", "html"), default="text")
    _add_options(fit, "the fitter's arguments", _FITTING)

    predict = commands.add_parser(
        "predict", help="write a saved model's predictions as CSV", allow_abbrev=False
    )
    predict.add_argument("model", help="a file that 'fit --save' or fit.save() wrote")
    predict.add_argument("file", help="the rows to predict")
    predict.add_argument("-o", "--output", help="the CSV file; by default, standard output")
    predict.add_argument("--type", help="what to predict; by default the expected response")
    predict.add_argument("--se-fit", action="store_true", default=None, help="add standard errors")
    predict.add_argument("--interval", choices=("confidence", "prediction"))
    predict.add_argument("--level", type=float, help="of the interval; by default 0.95")
    predict.add_argument(
        "--allow-new-levels", action="store_true", default=None, help="a new group has no effect"
    )
    predict.add_argument(
        "--keep", nargs="+", default=[], metavar="COLUMN", help="copy these columns"
    )
    _add_options(
        predict, "in place of the fit's", {name: _FITTING[name] for name in ("offset", "weights")}
    )

    for command in (fit, predict):
        command.add_argument("--chunksize", type=int, help="read this many rows at a time")
        _add_options(command, "reading the file", _READING)
    return parser


def _given(arguments: argparse.Namespace, names: Sequence[str] | dict[str, str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _check_not_overwritten(output: str | None, *inputs: str) -> None:
    from cplm_py.io.readers.collection import files_at

    if not output or not (target := as_path(output)).exists():
        return
    if any(target.samefile(file) for source in inputs for file in files_at(as_path(source))):
        raise ArgumentError(f"{output} is an input, and would be overwritten.")


def _fit(arguments: argparse.Namespace) -> None:
    _check_not_overwritten(arguments.save, arguments.file)
    options = _given(arguments, _FITTING)
    reading = _given(arguments, [*_READING, "chunksize"])
    with contextlib.suppress(KeyError, ValueError):
        options["link"] = float(options["link"])
    data = cplm_py.read_data(arguments.file, **reading) if reading else arguments.file
    fitter = getattr(cplm_py, arguments.model)
    if arguments.chunksize is not None:
        options["chunksize"] = arguments.chunksize
    fit = fitter(arguments.formula, data, context={}, **options)
    summary = fit.summary()
    print(summary if arguments.format == "text" else getattr(summary, f"to_{arguments.format}")())
    if arguments.save:
        fit.save(arguments.save)


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts with one of these signs, unless it is marked."""
    return (
        f"'{cell}"
        if isinstance(cell, str)
        and cell.lstrip()[:1] in ("=", "+", "-", "@")
        and not re.fullmatch(r"[-+][\d.,]+", cell)
        else cell
    )


def _as_copied(cell: Any) -> Any:
    """A cell of a kept column. Integers beside a gap are held as floats, but written without .0."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e16:
        return str(int(cell))
    return _as_text(cell.decode(errors="replace") if isinstance(cell, bytes) else cell)


def _csv(table: Any, header: list[str] | bool) -> str:
    """Rows that end in a newline. pandas quotes only the line ends that it writes, so both are."""
    text: str = table.to_csv(index=False, header=header, na_rep="NA", lineterminator="\r\n")
    pieces = text.split('"')
    pieces[::2] = [unquoted.replace("\r\n", "\n") for unquoted in pieces[::2]]
    return '"'.join(pieces)


def _predictions(arguments: argparse.Namespace) -> Iterator[str]:
    """The CSV, in pieces."""
    import pandas as pd

    from cplm_py.io.readers.options import ReadOptions
    from cplm_py.io.reading import read_files

    model = cplm_py.load(arguments.model)
    if not isinstance(model, cplm_py.Fit):
        raise ArgumentError(
            f"{arguments.model} holds a {type(model).__name__}, which predicts no rows."
        )
    names = ("type", "se_fit", "interval", "level", "allow_new_levels", "offset", "weights")
    options = {"type": "response", **_given(arguments, names)}
    if arguments.level is not None and arguments.interval is None:
        raise ArgumentError("--level goes with --interval.")
    # Columns that are only copied keep their spelling, such as an id of 1.10.
    memory = model._model.blueprint.memory
    labels = (*memory.labels, *(name for name in arguments.keep if name not in memory.columns))
    reading = ReadOptions.parse({**_given(arguments, _READING), "labels": labels})
    source = read_files(arguments.file, reading, None, arguments.chunksize)
    for i, rows in enumerate([source] if arguments.chunksize is None else source):
        for name in arguments.keep:
            if name not in rows:
                raise ArgumentError(f"There is no column {name!r} to keep.{suggestion(name, rows)}")
        found = model.predict(rows, **options)
        table = pd.concat(
            [rows[arguments.keep], found.to_frame("fit") if found.ndim == 1 else found], axis=1
        )
        header = [
            _as_text(" ".join(map(str, x)) if isinstance(x, tuple) else str(x))
            for x in table.columns
        ]
        for j, dtype in enumerate(table.dtypes):
            if dtype.kind not in ("biumM" if j < len(arguments.keep) else "biufmM"):
                cells = [_as_copied(x) for x in table.iloc[:, j].astype(object)]
                table.isetitem(j, pd.array(cells, dtype=object))
        yield _csv(table, header if i == 0 else False)


def _predict(arguments: argparse.Namespace) -> None:
    _check_not_overwritten(arguments.output, arguments.file, arguments.model)
    if arguments.output is None:
        sys.stdout.writelines(_predictions(arguments))
    else:
        with replacing(as_path(arguments.output)) as file:
            file.writelines(piece.encode() for piece in _predictions(arguments))


def _one_line(message: object) -> str:
    """A message with its pointer, if it has one, folded into the line."""
    *lines, last = str(message).splitlines() or [""]
    if last.strip() == "^" and len(lines) > 1:
        return f"{' '.join(lines[:-1])} At: {lines[-1][len(last) - 1 :].strip() or 'the end'}"
    return " ".join(line.strip() for line in (*lines, last))


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Bad input gives one line on standard error, and the status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with collected_warnings() as caught:
            arguments = _parser().parse_args(argv)
            (_fit if arguments.command == "fit" else _predict)(arguments)
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (CplmError, OSError, MemoryError) as error:
        print(f"cplm: error: {_one_line(error) or 'out of memory'}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    for message, _ in dict.fromkeys(caught):
        print(f"cplm: warning: {_one_line(message)}", file=sys.stderr)
    return 0
