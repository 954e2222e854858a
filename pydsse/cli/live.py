"""The commands for readings that arrive over the network: `serve` and `replay`."""

from contextlib import nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from pydsse.cli import options as opt
from pydsse.cli import terminal
from pydsse.errors import InputError, listing

_PACKAGES = ("aiohttp", "amqtt", "paho", "prometheus_client")
_PORT = 8050


def require_extra() -> None:
    if lacking := [name for name in _PACKAGES if not find_spec(name)]:
        raise InputError(
            f"Live readings need {listing(lacking)}. Install pydsse's extra [live], as with "
            '`pip install ".[live]"` in a clone.'
        )


def serve(
    site: Annotated[
        Path,
        Argument(
            help="A site file with [[source]] or [[file]].", metavar="SITE", show_default=False
        ),
    ],
    out: Annotated[
        Path | None,
        opt.option("Results folder, from which it resumes. Default: results/live.", "DIR"),
    ] = None,
    port: Annotated[int, opt.option(f"Of the web page. Default: {_PORT}.", "N")] = _PORT,
    host: Annotated[
        str, opt.option("Default: 127.0.0.1. Any other needs PYDSSE_TOKEN.", "ADDRESS")
    ] = "127.0.0.1",
    duration: Annotated[float | None, opt.option("Stop after so many seconds.", "S")] = None,
    afresh: Annotated[bool, opt.flag("--afresh", "Forget what the last save had learnt.")] = False,
) -> None:
    """Estimate live from PMUs, MQTT and new files, and show the feeder in a browser."""
    require_extra()
    from pydsse.live import service

    service.serve(site, out or Path("results/live"), host, port, duration, afresh)


def replay(
    case: opt.CaseOrSite = "case33bw",
    files: Annotated[
        list[Path] | None,
        Argument(
            help="Readings to play, or a study's TOML file.",
            metavar="[FILES]...",
            show_default=False,
        ),
    ] = None,
    meters: opt.Meters = None,
    out: Annotated[
        Path | None, opt.option("For a receiver's site.toml and meters.csv.", "DIR")
    ] = None,
    overwrite: opt.Overwrite = False,
    serve: Annotated[bool, opt.flag("--serve", "Also run `pydsse serve` on it.")] = False,
    port: Annotated[int, opt.option(f"Of that one's web page. Default: {_PORT}.", "N")] = _PORT,
    wait: Annotated[bool, opt.flag("--wait", "Begin once a receiver listens to all.")] = False,
    pmu_port: Annotated[int, opt.option("Of the first PMU. Default: any free ones.", "N")] = 0,
    mqtt_port: Annotated[int, opt.option("Of its own broker. Default: a free one.", "N")] = 0,
    broker: Annotated[int | None, opt.option("Use your broker on this local port.", "N")] = None,
    concentrator: Annotated[bool, opt.flag("--concentrator", "Put all PMUs in one frame.")] = False,
    format: Annotated[
        str,
        opt.option(
            "float-polar (default), float-rectangular, integer-polar or integer-rectangular.", "F"
        ),
    ] = "float-polar",
    speed: Annotated[float, opt.option("Times real time. Default: 1.", "X")] = 1.0,
    duration: Annotated[
        float | None, opt.option("Seconds to play. Default: an hour, or all.", "S")
    ] = None,
    plan: opt.Plans = None,
    scada_period: opt.ScadaPeriod = None,
    truth: opt.Truth = None,
    seed: opt.Seed = None,
    decimal: opt.Decimal = None,
    date_order: opt.DateOrder = None,
    timezone: opt.Timezone = None,
) -> None:
    """Play a simulation or a recording as PMUs and MQTT, on the loopback address."""
    require_extra()
    from pydsse.io.site import is_site, read_site
    from pydsse.live.replay import player, programme
    from pydsse.settings.sources import given_settings

    options = player.ReplayOptions(
        *(out or terminal.new_folder("replay"), overwrite, pmu_port, mqtt_port, broker, format),
        *(concentrator, speed, duration, wait or serve, port if serve else None),
    )
    dialect: dict[str, Any] = {"decimal": decimal, "date_order": date_order, "timezone": timezone}
    study = files[0] if files and is_site(files[0]) else None
    of_study = {"plan": opt.added_up(plan), "scada_period": opt.added_up(scada_period)}
    of_study |= {"truth": truth, "seed": seed}  # type: ignore[dict-item]
    if not study and (files or (is_site(case) and read_site(case).files)):
        if given := [name for name, value in of_study.items() if value is not None]:
            raise InputError(
                f"{listing(given)} is for a simulation, not for readings. Leave it out."
            )
        playing: Any = nullcontext(programme.recorded(case, files or None, meters, **dialect))
    else:
        own = given_settings(study, of_study | dialect | {"case": case})
        playing = programme.simulated(own, duration)
    with playing as found:
        player.replay(found, case, options)
