"""What is wanted from a log, and how to read it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from ...errors import InputError, warn
from ...model.checks import as_choice, as_count, as_flag
from ...model.labels import TIME, Match, match_labels
from ...model.plants import AnyPlant, system_of
from ...model.system import System
from ...model.time_format import SECONDS_PER, TimeFormat, format_of
from ..tables.lines import readings


@dataclass(frozen=True)
class Request:
    """The arguments of `read_log`, checked. `report` takes what is odd about the log but does not stop it."""

    plant: AnyPlant
    columns: Mapping[str, str | int] = field(default_factory=dict)
    resample: bool = False
    check_time: bool = True
    time_unit: str | None = None
    decimal: str | None = None
    report: Callable[[str], None] = warn
    sheet: str | None = None
    hold: str = "zero"
    partial: bool = False  # the file is one of several, and need not have every signal

    def __post_init__(self) -> None:
        if not self.signals:
            raise InputError("The plant has no inputs and no outputs, so there is nothing to read from a log.")
        if not isinstance(self.columns, Mapping):
            raise InputError('columns must map signals to columns, such as {"y1": "Temperature"} or {"y1": 3}.')
        for signal, column in self.columns.items():
            as_choice(signal, "The signal of a column mapping", (*self.signals, *self.truth, TIME))
            if not isinstance(column, str):
                as_count(column, f"The column of {signal}, which counts from 1,", 1)
        resample, check_time = as_flag(self.resample, "resample"), as_flag(self.check_time, "check_time")
        if resample and not check_time:
            raise InputError("Resampling needs the time column, so it cannot go with ignoring it.")
        if not self.system.dt and (self.resample or not self.check_time):
            raise InputError("A continuous plant goes by the log's own times. Neither resample nor ignore them.")
        if not isinstance(self.sheet, str | None):
            raise InputError(f"sheet is the name of a sheet or of a MATLAB variable; got {self.sheet!r:.60}.")
        as_choice(self.hold, "hold", ("zero", "linear"))
        if self.time_unit is not None and not self.time_format:
            raise InputError(
                f"The time unit {self.time_unit!r:.40} is not understood. Give one of {', '.join(SECONDS_PER)}, "
                "a multiple such as '10 ms', or a pattern such as 'DD/MM/YYYY' or 'mm:ss'."
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark is '.' or ','; got {self.decimal!r:.20}.")

    @cached_property
    def time_format(self) -> TimeFormat | None:
        """What `time_unit` states, which is read as if it stood in brackets in the header."""
        stated = format_of(TIME, [self.time_unit]) if isinstance(self.time_unit, str) else TimeFormat()
        return stated if any(stated) and not stated.puzzle else None

    @cached_property
    def system(self) -> System:
        """The plant, for its names and its `dt`."""
        return system_of(self.plant)

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """The names of a family's parameters."""
        return tuple(getattr(self.plant, "parameters", ()))

    @cached_property
    def held(self) -> tuple[str, ...]:
        """The signals that every sample needs. They come first."""
        return tuple(dict.fromkeys((*self.system.inputs, *self.parameters)))

    @cached_property
    def signals(self) -> tuple[str, ...]:
        """The columns that a log must have."""
        return tuple(dict.fromkeys((*self.held, *self.system.outputs)))

    @cached_property
    def truth(self) -> dict[str, str]:
        """The columns that a log may have, each with the state or unknown input whose true value it holds."""
        return truth_columns(self.system, self.signals)


def truth_columns(system: System, signals: tuple[str, ...]) -> dict[str, str]:
    """A state's column has its name, with `_true` added if that is also the name of one of the `signals`."""
    taken, columns = {*signals}, {}
    for name in (*system.states, *system.unknowns):
        column = name
        while column in taken:
            column += "_true"
        taken.add(column)
        columns[column] = name
    return columns


def match_header(cells: list[str], request: Request) -> Match:
    """The best match, over the code pages that the header may be in."""
    names = (*request.signals, *request.truth)
    ways = ([label.strip() for label in text.split("\0")] if cells else [] for text in readings("\0".join(cells)))
    return max((match_labels(labels, names, request.columns) for labels in ways), key=lambda match: len(match.columns))
