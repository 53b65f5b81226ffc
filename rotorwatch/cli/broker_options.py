"""The options with which a command logs in to a broker."""

from collections.abc import Callable
from functools import wraps
from inspect import Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Option

if TYPE_CHECKING:
    from rotorwatch.runtime.transport.broker import BrokerAccess


class Login(NamedTuple):
    username: Annotated[str | None, Option(metavar="NAME", help="The broker's user. Default: ROTORWATCH_USERNAME.")] = (
        None
    )
    password_file: Annotated[
        Path | None, Option(metavar="FILE", help="A file with the user's password. Default: ROTORWATCH_PASSWORD.")
    ] = None
    ca_file: Annotated[
        Path | None, Option(metavar="PEM", help="The authority to trust for mqtts://. Default: the system's.")
    ] = None
    cert_file: Annotated[Path | None, Option(metavar="PEM", help="A client certificate for mqtts://.")] = None
    key_file: Annotated[Path | None, Option(metavar="PEM", help="Its key, unless that is in the same file.")] = None

    def at(self, url: str) -> "BrokerAccess":
        from rotorwatch.runtime.transport.broker import BrokerAccess, BrokerSettings

        given = {key: str(value) for key, value in self._asdict().items() if value}
        return BrokerAccess.from_settings(BrokerSettings(url=url, **given))


def with_login(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of `Login` as options, in place of the command's first parameter, which receives them."""

    @wraps(command)
    def gathering(**options: Any) -> None:
        command(Login(*map(options.pop, Login._fields)), **options)

    _, *own = signature(command).parameters.values()
    gathering.__signature__ = Signature([*own, *signature(Login).parameters.values()])  # type: ignore[attr-defined]
    return gathering
