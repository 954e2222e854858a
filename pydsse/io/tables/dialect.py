"""What a user may state about a file that leaves it ambiguous: its decimal mark, dates and zone."""

from dataclasses import dataclass
from typing import Literal, get_args
from zoneinfo import ZoneInfo

from pydsse.errors import InputError

Decimal = Literal["point", "comma"]
DateOrder = Literal["dmy", "mdy"]


def find_zone(name: str | None) -> ZoneInfo | None:
    try:
        return ZoneInfo(name) if name else None
    except (KeyError, ValueError, OSError):
        raise InputError(f"Unknown time zone '{name}'. Use a name like Europe/Paris.") from None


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
    def zone(self) -> ZoneInfo | None:
        return find_zone(self.timezone)
