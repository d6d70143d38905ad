"""The arguments that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError

STANDARD = Path("-")  # standard input or output

DesignFile = Annotated[Path, typer.Argument(metavar="DESIGN.toml", help="The design file.")]
Source = Annotated[
    Path, typer.Argument(metavar="ESTIMATOR", help="A design file, or an estimator saved as .json, .npz or .mat.")
]
Targets = Annotated[
    list[Path] | None,
    typer.Option("--output", "-o", help="A .json, .npz, .mat or .c file, or a folder for CSV files. May be repeated."),
]
Example = Annotated[bool, typer.Option("--example", help="With C source, also write a main program and a Makefile.")]
Force = Annotated[bool, typer.Option("--force", help="Replace a log, or C source that lmiobs did not write.")]
Precision = Annotated[str, typer.Option(metavar="double|float", help="The type of the numbers in C source.")]
Plot = Annotated[Path | None, typer.Option(help="Write a plot, as .png, .svg or .pdf.")]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        "-c",
        metavar="SIGNAL=COLUMN",
        help="The column of a signal, or of the time, by name or by number from 1. May be repeated.",
    ),
]
Resample = Annotated[
    bool, typer.Option("--resample", help="Put the rows on the plant's sampling grid, by their times.")
]
CheckTime = Annotated[bool, typer.Option(help="Check the log's times against the plant's dt.")]
TimeUnit = Annotated[
    str | None,
    typer.Option(metavar="UNIT", help="The time's unit or format, such as ms, '10 ms', d, DD/MM/YYYY or mm:ss."),
]
Sheet = Annotated[str | None, typer.Option(help="The sheet or MATLAB variable, if several hold the signals.")]
Merge = Annotated[bool, typer.Option("--merge", help="The logs are files of one run: merge them by their times.")]
Decimal = Annotated[str | None, typer.Option(metavar=".|,", help="The decimal mark, if the log leaves it open.")]


def column_mapping(pairs: list[str] | None) -> dict[str, str | int]:
    """The mapping that `--column` states."""
    mapping: dict[str, str | int] = {}
    for pair in pairs or ():
        signal, _, column = map(str.strip, pair.partition("="))
        if not (signal and column) or signal in mapping:
            raise InputError(f"--column takes each signal once, as in y1=Temperature or y1=3; got {pair!r}.")
        mapping[signal] = int(column) if column.isdecimal() else column
    return mapping
