"""What a user may state about a file that leaves it ambiguous: its decimal mark, dates and zone."""

import re
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from typing import Literal, get_args
from zoneinfo import ZoneInfo

from pydsse.errors import InputError

Decimal = Literal["point", "comma"]
DateOrder = Literal["dmy", "mdy", "ymd"]

_FIXED_OFFSET = re.compile(r"UTC([+-])([01]?\d)(?::([0-5]\d))?")


def find_zone(name: str | None) -> tzinfo | None:
    """A zone such as Europe/Paris, or a fixed offset such as UTC+01:00."""
    if fixed := _FIXED_OFFSET.fullmatch(name or ""):
        offset = timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return timezone(-offset if fixed[1] == "-" else offset)
    try:
        return ZoneInfo(name) if name else None
    except KeyError, ValueError, OSError:
        raise InputError(
            f"Unknown time zone '{name}'. Use a name like Europe/Paris, or one like UTC+01:00."
        ) from None


@dataclass(frozen=True)
class Dialect:
    """Settles what a file leaves ambiguous."""

    decimal: Decimal | None = None
    date_order: DateOrder | None = None
    timezone: str | None = None

    def __post_init__(self) -> None:
        for name, allowed in (("decimal", Decimal), ("date_order", DateOrder)):
            if getattr(self, name) not in (None, *get_args(allowed)):
                raise InputError(f"{name} must be {' or '.join(get_args(allowed))}.")
        find_zone(self.timezone)

    @property
    def zone(self) -> tzinfo | None:
        return find_zone(self.timezone)


class DailyDialect(Dialect):
    """For a table whose times of day hold on every day, and so may go on past midnight."""
