"""The display formats by which Stata, SAS and SPSS mark a column of numbers as dates."""

import re
from datetime import datetime, timedelta

import numpy as np

from anylag.shards.calendars import Calendar

_STATA = {
    r"%-?t?d": Calendar("1960-01-01", "D"),
    r"%-?t[cC]": Calendar("1960-01-01", "ms"),
    r"%-?tw": Calendar("1960-01-01", "W"),
    r"%-?tm": Calendar("1960-01-01", "M"),
    r"%-?tq": Calendar("1960-01-01", "M", 3),
    r"%-?th": Calendar("1960-01-01", "M", 6),
    r"%-?ty": Calendar("0000-01-01", "M", 12),
}
_SAS = {
    r"DATETIME|DATEAMPM|MDYAMPM|NLDATM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601D[TNZX]": (
        Calendar("1960-01-01", "s")
    ),
    r"(DATE|DAY|DOWNAME|JULIAN|MONNAME|MONTH|MONYY|QTRR?|WEEKDAY|YEAR|YYMON"
    r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|NLDATE[A-Z]*"
    r"|(E|B|IS)8601DA)[\d.]*$": Calendar("1960-01-01", "D"),
}
_SPSS = {r"[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR": Calendar("1582-10-14", "s")}
_BY_READER = {
    "read_dta": _STATA,
    "read_sas7bdat": _SAS,
    "read_xport": _SAS,
    "read_sav": _SPSS,
    "read_por": _SPSS,
}


def calendar_of(reader: str, display: str | None) -> Calendar | None:
    known = _BY_READER[reader].items()
    return next((calendar for form, calendar in known if re.match(form, display or "")), None)


def date_texts(counts: list[float | None], calendar: Calendar) -> list[str | None]:
    """A count that is no date is spelled so that it cannot pass for one."""
    days = calendar.days(np.array(counts, np.float64)).tolist()

    def text(count: float, day: float) -> str:
        if np.isnan(day):
            return f"beyond the years 1 to 9999 ({count:g})"
        moment = datetime(1970, 1, 1) + timedelta(seconds=round(day * 86_400, 3))
        return str(moment).removesuffix(" 00:00:00")

    return [None if n is None else text(n, day) for n, day in zip(counts, days, strict=True)]
