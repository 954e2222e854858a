"""A site file's live sources and its table `[serve]`. No message of this module shows a secret."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self
from urllib.parse import unquote

from pydantic import BaseModel, ConfigDict, Field, SecretStr, ValidationError

from pydsse.errors import InputError, suggestion
from pydsse.io.site import SiteFile

TOKEN_VARIABLE = "PYDSSE_TOKEN"
_PORTS = {"c37118": 4712, "mqtt": 1883, "mqtts": 8883}
#: `urllib` would take the # of a topic for the start of a fragment.
_URL = re.compile(
    r"(?P<scheme>\w+)://(?:(?P<user>[^:/]*)(?::(?P<password>.*))?@)?"
    r"(?P<host>[\w.-]+|\[[\da-fA-F:]+\])(?::(?P<port>\d{1,5}))?(?:/(?P<topic>.*))?"
)
_TOPIC = re.compile(r"(([^+#/]*|\+)/)*([^+#/]*|[+#])")

Seconds = Annotated[float, Field(gt=0, le=86_400)]


class Address(NamedTuple):
    scheme: str
    host: str
    port: int
    topic: str

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}/{self.topic}".removesuffix("/")


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @classmethod
    def read(cls, given: Mapping[str, Any], where: str) -> Self:
        try:
            return cls(**given)
        except ValidationError as error:
            faults = [
                f"{'.'.join(map(str, own['loc']))}: "
                + (
                    "this key is not known." + suggestion(str(own["loc"][-1]), cls.model_fields)
                    if own["type"] == "extra_forbidden"
                    else own["msg"]
                )
                for own in error.errors()
            ]
            raise InputError("\n  ".join([f"Mend these in {where}:", *faults])) from None


class Connection(_Table):
    """A `[[source]]`, or the broker to publish to."""

    url: SecretStr
    idcode: Annotated[int, Field(ge=0, le=0xFFFF)] = 1
    username: str | None = None
    password: SecretStr | None = None
    password_env: str | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None

    @property
    def _parts(self) -> re.Match[str]:
        found = _URL.fullmatch(self.url.get_secret_value().strip())
        if not found or found["scheme"].lower() not in _PORTS or int(found["port"] or 1) > 0xFFFF:
            raise InputError("its url is not like c37118://host:4712 or mqtt://host/feeder/#")
        return found

    @property
    def address(self) -> Address:
        parts, scheme = self._parts, self._parts["scheme"].lower()
        port, topic = int(parts["port"] or _PORTS[scheme]), parts["topic"] or ""
        return Address(scheme, parts["host"].strip("[]"), port, topic.replace("%23", "#"))

    @property
    def login(self) -> tuple[str | None, str | None]:
        user, password = (own and unquote(own) for own in self._parts.group("user", "password"))
        if self.password_env and not (password := os.environ.get(self.password_env)):
            raise InputError(f"the variable {self.password_env} for its password is not set")
        return (
            self.username or user,
            self.password.get_secret_value() if self.password else password,
        )

    def checked(self, folder: Path, where: str) -> Self:
        """With its files as they are seen from the working folder."""
        names = ("ca_file", "cert_file", "key_file")
        files = {name: folder / getattr(self, name) for name in names if getattr(self, name)}
        try:
            if self.login[1] and not self.login[0]:
                raise InputError("it has a password, but no username")
            if not _TOPIC.fullmatch(self.address.topic):
                raise InputError("in its topic, + must stand alone, and # alone and last")
            if files and self.address.scheme != "mqtts":
                raise InputError("it has certificates, but its url does not begin with mqtts://")
            if lacking := [path for path in files.values() if not path.is_file()]:
                raise InputError(f"its file {lacking[0]} does not exist")
        except InputError as error:
            raise InputError(f"Mend {where}: {error}.") from None
        return self.model_copy(update=files)


class ServeSettings(_Table):
    wait_s: Annotated[float, Field(ge=0, le=600)] = 0.1
    save_s: Seconds = 10.0
    scan_s: Seconds = 2.0
    publish: Connection | SecretStr | None = None
    publish_s: Annotated[float, Field(ge=0)] = 1.0
    token: SecretStr | None = None
    hosts: list[str] = []

    @property
    def own_token(self) -> str | None:
        own = self.token.get_secret_value() if self.token else None
        return os.environ.get(TOKEN_VARIABLE) or own


def sources_of(site: SiteFile) -> list[Connection]:
    places = (f"{site.path}, [[source]] number {n + 1}" for n in range(len(site.sources)))
    return [
        Connection.read(table, where).checked(site.path.parent, where)
        for table, where in zip(site.sources, places, strict=True)
    ]


def serve_settings(site: SiteFile) -> tuple[ServeSettings, Connection | None]:
    """And the broker to publish to."""
    settings = ServeSettings.read(site.serve, f"{site.path}, under [serve]")
    if (given := settings.publish) is None:
        return settings, None
    own = given if isinstance(given, Connection) else Connection(url=given)
    own = own.checked(site.path.parent, where := f"publish in {site.path}")
    if not own.address.scheme.startswith("mqtt") or not re.fullmatch(r"[^+#]+", own.address.topic):
        raise InputError(f"Mend {where}: give a url like mqtt://host/estimates, without + or #.")
    return settings, own
