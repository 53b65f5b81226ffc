"""Where the broker is, how to log in to it, and which topics are ours."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn
from urllib.parse import SplitResult, unquote, urlsplit

from rotorwatch.devices.quantities import Settings
from rotorwatch.errors import InputError
from rotorwatch.runtime.transport.mqtt_client import Client

PORTS = {"mqtt": 1883, "mqtts": 8883}
LONGEST_PASSWORD = 65535  # bytes, in MQTT

_TOPIC_ESCAPES = str.maketrans({character: f"%{ord(character):02X}" for character in "%/+#"})


def input_topic(name: str) -> str:
    return f"pmu/{name.translate(_TOPIC_ESCAPES)}"


def output_topic(name: str, leaf: str) -> str:
    return f"rotorwatch/{name.translate(_TOPIC_ESCAPES)}/{leaf}"


def require_topic(topic: str) -> None:
    if not topic or not topic.isprintable() or {"+", "#"} & set(topic):
        raise InputError(f"{topic!r:.60} is not one MQTT topic; write it without wildcards")


class BrokerSettings(Settings, frozen=True, kw_only=True):
    """The `[broker]` table of a site file."""

    url: str
    username: str | None = None
    password_env: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None

    def __post_init__(self) -> None:
        if _split(self.url).scheme == "mqtt" and (self.ca_file, self.cert_file, self.key_file) != (None,) * 3:
            raise InputError("TLS files are given, but mqtt:// is not encrypted; write the broker as mqtts://HOST:PORT")
        if self.key_file is not None and self.cert_file is None:
            raise InputError("a key file is given without its certificate; give cert_file (--cert-file) too")


@dataclass(frozen=True)
class BrokerAccess:
    host: str
    port: int
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    @classmethod
    def parse(cls, url: str) -> "BrokerAccess":
        return cls.from_settings(BrokerSettings(url=url))

    @classmethod
    def from_settings(cls, settings: BrokerSettings, folder: Path = Path()) -> "BrokerAccess":
        """Relative paths start at `folder`."""
        url = _split(settings.url)
        username = settings.username or unquote(url.username or "") or os.environ.get("ROTORWATCH_USERNAME") or None
        password = _password(settings, folder)
        if password and not username:
            raise InputError("a password is given without a user; set username (--username) or ROTORWATCH_USERNAME")
        if not (username or "").isprintable():
            raise InputError("the user name must be printable text")
        tls = _tls_context(settings, folder) if url.scheme == "mqtts" else None
        return cls(url.hostname or "", url.port or PORTS[url.scheme], username, password, tls)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def client(self, **options: Any) -> Client:
        """Entering it raises `RefusedError`, with cause and remedy, if the login or a certificate is refused."""
        return Client(self.host, self.port, username=self.username, password=self.password, tls=self.tls, **options)


def _split(url: str) -> SplitResult:
    """No error repeats the URL, which may hold a password."""
    if ":" in url.split("://", 1)[-1].rpartition("@")[0]:
        raise InputError(
            "the broker's URL holds a password, which others could read; "
            "put it in password_file (--password-file) or ROTORWATCH_PASSWORD"
        )
    try:
        parts = urlsplit(url)
        extra = parts.path.strip("/") or parts.query or parts.fragment
        if parts.scheme in PORTS and (parts.hostname or "").encode("idna") and parts.port != 0 and not extra:
            return parts
    except ValueError:
        pass
    raise InputError("the broker must be given as mqtt://HOST:PORT or mqtts://HOST:PORT")


def _password(settings: BrokerSettings, folder: Path) -> str | None:
    # Errors name the setting and not its value, in case the password itself was typed there.
    if settings.password_file is not None:
        source = "the file that password_file (--password-file) names"
        try:
            with (folder / settings.password_file).open(encoding="utf-8-sig", errors="surrogateescape") as file:
                password = file.read(LONGEST_PASSWORD + 2).rstrip("\n")
        except (OSError, ValueError) as error:
            raise InputError(f"{source} cannot be read: {getattr(error, 'strerror', error)}") from None
    elif settings.password_env is not None:
        source, password = "the variable that password_env names", os.environ.get(settings.password_env, "")
    else:
        source, password = "ROTORWATCH_PASSWORD", os.environ.get("ROTORWATCH_PASSWORD", "")
        if not password:
            return None
    if not password or not password.isprintable() or len(password.encode()) > LONGEST_PASSWORD:
        raise InputError(f"{source} holds no password; it must be one line of printable UTF-8 text")
    return password


def _tls_context(settings: BrokerSettings, folder: Path) -> ssl.SSLContext:
    names = settings.ca_file, settings.cert_file, settings.key_file
    ca, cert, key = (None if name is None else folder / name for name in names)
    for path in filter(None, (ca, cert, key)):
        try:
            path.open("rb").close()  # OpenSSL would not say which file it missed
        except (OSError, ValueError) as error:
            raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None

    def no_prompt() -> NoReturn:
        raise InputError(f"{key or cert}: the key has a passphrase; remove it with `openssl pkey`, and guard the file")

    try:
        context = ssl.create_default_context(cafile=ca)
    except ssl.SSLError:
        raise InputError(f"{ca}: holds no certificate; give the authority's certificate in PEM form") from None
    if cert:
        try:
            context.load_cert_chain(cert, key, no_prompt)
        except ssl.SSLError:
            raise InputError(
                f"{cert}: is not a PEM certificate whose key is in {key or cert}; check cert_file and key_file"
            ) from None
    return context
