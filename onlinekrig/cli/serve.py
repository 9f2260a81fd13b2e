"""`onlinekrig serve` and `onlinekrig backup`."""

import logging
import os
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from onlinekrig.cli.console import say
from onlinekrig.cli.options import Scheduler
from onlinekrig.errors import InputError

Data = Annotated[Path, Option(metavar="DIR", help="The folder of the log and the maps.")]
_DATA = Path("onlinekrig-data")
_SHORTEST_TOKEN = 8  # characters, as in the config file


def serve(
    data: Data = _DATA,
    port: Annotated[int, Option(min=0, max=65535, help="Zero takes any free port.")] = 8000,
    host: Annotated[str, Option(help="Any address but loopback needs a token in ONLINEKRIG_TOKEN.")] = "127.0.0.1",
    config: Annotated[
        Path | None, Option(metavar="FILE", help="Models, MQTT, tokens and limits, in TOML or JSON.")
    ] = None,
    scheduler: Scheduler = None,
) -> None:
    """Run the service: durable ingestion, refits in the background, live maps and a page."""
    from onlinekrig.service.config import Settings
    from onlinekrig.service.server import run
    from onlinekrig.storage.spec import read_document, validate
    from onlinekrig_workers.service_cluster import ServiceCluster

    logging.basicConfig(format="%(asctime)s %(name)s: %(message)s", level=logging.WARNING)
    document: Any = {} if config is None else read_document(config)
    tokens = _tokens_from_environment(document)
    password = _password_from_environment(document)
    try:
        settings = validate(Settings, document | tokens | password)
    except InputError as error:
        raise InputError(f"{config}: {error}") from None
    run(data, settings, host, port, ServiceCluster(scheduler), lambda url, _: say(f"serving {data} at {url}"))


def _tokens_from_environment(document: dict[str, Any]) -> dict[str, str]:
    """The tokens that are set, under their keys in the settings. `document` is the config file."""
    tokens = {}
    for key, variable in (("token", "ONLINEKRIG_TOKEN"), ("read_token", "ONLINEKRIG_READ_TOKEN")):
        token = os.environ.get(variable)
        if not token:
            continue
        if len(token) < _SHORTEST_TOKEN or key in document:
            raise InputError(
                f"{variable} must have {_SHORTEST_TOKEN} characters or more, and not be in the config file too"
            )
        tokens[key] = token
    return tokens


def _password_from_environment(document: dict[str, Any]) -> dict[str, Any]:
    """The table `mqtt` with the broker's password, if there are both."""
    password = os.environ.get("ONLINEKRIG_MQTT_PASSWORD")
    mqtt = document.get("mqtt")
    if not password or not isinstance(mqtt, dict):
        return {}
    if "password" in mqtt:
        raise InputError("the broker's password is both in ONLINEKRIG_MQTT_PASSWORD and in the config file; give one")
    return {"mqtt": mqtt | {"password": password}}


def backup(
    to: Annotated[Path, Argument(help="A new folder, which can then be served as it is.")], data: Data = _DATA
) -> None:
    """Copy the service's log, even while it runs."""
    from onlinekrig.storage.log_file import back_up

    back_up(data, to)
    say(f"copied the log of {data} to {to}")
