"""The options with which a command logs in to a broker."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from rotorwatch.runtime.transport.broker import BrokerAccess

Username = Annotated[str | None, typer.Option(metavar="NAME", help="The broker's user. Default: ROTORWATCH_USERNAME.")]
PasswordFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A file with the user's password. Default: ROTORWATCH_PASSWORD.")
]
CaFile = Annotated[
    Path | None, typer.Option(metavar="PEM", help="The authority to trust for mqtts://. Default: the system's.")
]
CertFile = Annotated[Path | None, typer.Option(metavar="PEM", help="A client certificate for mqtts://.")]
KeyFile = Annotated[Path | None, typer.Option(metavar="PEM", help="Its key, unless that is in the same file.")]


def make_broker(
    url: str,
    username: str | None = None,
    password_file: Path | None = None,
    ca_file: Path | None = None,
    cert_file: Path | None = None,
    key_file: Path | None = None,
) -> "BrokerAccess":
    from rotorwatch.runtime.transport.broker import BrokerAccess, BrokerSettings

    paths = {"password_file": password_file, "ca_file": ca_file, "cert_file": cert_file, "key_file": key_file}
    given = {key: str(path) for key, path in paths.items() if path}
    return BrokerAccess.from_settings(BrokerSettings(url=url, username=username, **given))
