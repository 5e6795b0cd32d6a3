"""A time that is spread over columns, as in `year,month,day,hour,minute,second`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from apnea_torch._io.tables.stamps import Clock, DateOrder, parse_stamps
from apnea_torch._io.tables.table import Table, column_key
from apnea_torch._io.tables.text import number, numbers
from apnea_torch._io.tables.time_columns import DATE

_YEAR = re.compile(r"y|yy|yyyy|yr|year|jahr|annee|an|ano|anno|jaar|rok|年|년|год")
_MONTH = re.compile(r"m|mm|mo|mon|month|monat|mois|mes|mese|maand|miesiac|月|월|месяц")
_DAY = re.compile(r"d|dd|day|tag|jour|dia|giorno|dag|dzien|日|일|день")
_HOUR = re.compile(r"h|hh|hrs?|hours?|std|stunden?|heures?|horas?|or[ae]|uur|godzina|时|時|시|час")
_MINUTE = re.compile(r"m|mm|mi|mins?|minut(e|es|en|o|os|i|a)|minuut|分|分钟|분|минута")
_SECOND = re.compile(r"s|ss|se[ck]s?|second(s|e|es|o|i|en)?|sekund(e|en|a)|segundos?|秒|초|секунда")
_MILLISECOND = re.compile(r"ms|msec|millis|milliseconds?")
_HALF = re.compile(r"ampm|meridiem")


@dataclass(frozen=True)
class SplitTime:
    """The columns that hold the parts of the time of day."""

    hour: int
    minute: int
    second: int


def names_split_time(names: Sequence[str]) -> bool:
    keys = list(map(column_key, names))
    return all(any(map(part.fullmatch, keys)) for part in (_HOUR, _MINUTE, _SECOND))


def find_split_time(table: Table) -> SplitTime | None:
    """The values decide beside the names: `HR` may be a pulse, and `seconds` the whole time."""

    def parts(pattern: re.Pattern[str], limit: int, whole: bool = True) -> list[int]:
        found = []
        for column in table.find(pattern):
            values = numbers(table.columns[column])
            fitting = (values >= 0) & (values <= limit) & (values % 1 == 0 if whole else True)
            if fitting.sum() > 0.9 * np.isfinite(values).sum():
                found.append(column)
        return found

    if not names_split_time(table.names):
        return None
    hours, minutes, seconds = parts(_HOUR, 240), parts(_MINUTE, 59), parts(_SECOND, 60, whole=False)
    if not (hours and minutes and seconds):
        return None
    # `mm` is the month too. The parts of a time stand together.
    minute = min(minutes, key=lambda column: abs(column - seconds[0]))
    return SplitTime(min(hours, key=lambda column: abs(column - minute)), minute, seconds[0])


def read_split_time(
    table: Table, split: SplitTime, date_order: DateOrder | None
) -> tuple[NDArray[np.float64], Clock]:
    """Seconds for each row, NaN where a part is unreadable, and their clock."""
    hours, minutes, seconds = (
        numbers(table.columns[column]) for column in (split.hour, split.minute, split.second)
    )
    for column in table.find(_MILLISECOND)[:1]:
        if not np.any((milliseconds := numbers(table.columns[column])) >= 1000):
            seconds = seconds + np.nan_to_num(milliseconds) / 1000
    blank = [""] * len(table.lines)
    halves = next((table.columns[column] for column in table.find(_HALF)), blank)
    rows = zip(_dates(table, split) or blank, hours, minutes, seconds, halves, strict=True)
    stamps = [f"{date} {h:02g}:{m:02g}:{s:06.3f} {half}" for date, h, m, s, half in rows]
    sound = (hours >= 0) & (minutes >= 0) & (seconds >= 0) & (hours % 1 + minutes % 1 == 0)
    return parse_stamps([s if ok else "" for s, ok in zip(stamps, sound, strict=True)], date_order)


def _dates(table: Table, split: SplitTime) -> list[str] | None:
    years, days = table.find(_YEAR), table.find(_DAY)
    months = [column for column in table.find(_MONTH) if column != split.minute]
    if not (years and months and days):
        return next((list(table.columns[column]) for column in table.find(DATE)), None)
    rows = list(zip(*(table.columns[found[0]] for found in (years, months, days)), strict=True))
    spelled = {row: _date(*row) for row in set(rows)}
    return [spelled[row] for row in rows]


def _date(year: str, month: str, day: str) -> str:
    full_year = number(year) + 2000 * (number(year) < 100)
    month = month if month.strip().isalpha() else f"{number(month):g}"
    return f"{full_year:g}-{month}-{number(day):g}"
