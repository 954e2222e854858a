"""Listens to a site's sources for a moment, and drafts the rows of a meter list for their tags."""

import asyncio
from contextlib import ExitStack
from typing import Any

import pandas as pd

from pydsse.api.draft import kind_of_tag
from pydsse.io.site import SiteFile
from pydsse.io.tables.dialect import find_zone
from pydsse.live.c37118.data import DataFormat, Decoded
from pydsse.live.health import Health
from pydsse.live.settings import sources_of
from pydsse.live.sources.brokers import BrokerLink
from pydsse.live.sources.messages import Told
from pydsse.live.sources.pmus import listen

_MOST_TAGS = 100_000


class Announcements:
    """The tags of one source."""

    def __init__(self, name: str) -> None:
        self.health, self.rows = Health(name), dict[str, dict[str, Any]]()

    def of_frame(self, own: DataFormat, frame: Decoded) -> None:
        for channel, value in zip(own.channels, frame.values, strict=True):
            kind = channel.kind or kind_of_tag(channel.tag, "")
            row = {"kind": kind, "unit": channel.unit, "device": channel.station}
            self.rows[channel.tag] = row | {"typical_value": value}

    def of_message(self, names: tuple[str, str], readings: list[Told], is_retained: bool) -> None:
        for told in readings[: _MOST_TAGS - len(self.rows)]:
            row = {"kind": kind_of_tag(tag := told.tag or names[0], told.unit), "unit": told.unit}
            self.rows[tag] = row | {"typical_value": told.value}


async def _listen(site: SiteFile, duration_s: float) -> list[Announcements]:
    found, has_broker = [], False
    with ExitStack() as running:
        for connection in sources_of(site):
            found.append(own := Announcements(str(connection.address)))
            if connection.address.scheme == "c37118":
                running.callback(
                    asyncio.create_task(listen(connection, own.health, own.of_frame)).cancel
                )
            else:
                link, has_broker = BrokerLink(connection, own.health), True
                link.subscribe(own.of_message, find_zone(site.settings.get("timezone")))
                link.start()
                running.callback(link.stop)
        end = asyncio.get_running_loop().time() + duration_s
        while asyncio.get_running_loop().time() < end and (
            has_broker or not all(s.rows for s in found)
        ):
            await asyncio.sleep(0.1)
    return found


def announced(site: SiteFile, duration_s: float) -> tuple[pd.DataFrame, list[Announcements]]:
    """A broker's tags are only those that it sends in that time."""
    found = asyncio.run(_listen(site, duration_s))
    return pd.DataFrame(
        [{"meter": tag} | row for own in found for tag, row in own.rows.items()]
    ), found
