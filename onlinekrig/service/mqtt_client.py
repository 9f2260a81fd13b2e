"""The paho client that the settings describe, and its failures in plain words."""

import socket
import ssl
from typing import Any

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from onlinekrig.errors import InputError
from onlinekrig.service.config import MqttSettings

_HIGHEST_PORT = 65_535
_NAME_MISMATCHES = (62, 64)  # OpenSSL's codes for a certificate of another host name, and of another IP address


def check(settings: MqttSettings) -> None:
    """Refuse settings with which no connection could be made."""
    if not settings.host or settings.client_id == "" or not 0 < settings.port <= _HIGHEST_PORT:
        raise InputError("mqtt: host and client_id cannot be empty, and the port is from 1 to 65535")
    if settings.password is not None and settings.username is None:
        raise InputError("mqtt: a password needs a username")
    if settings.key_file and not settings.cert_file:
        raise InputError("mqtt: a key_file needs a cert_file")


def client_for(settings: MqttSettings, client_id: str) -> Client:
    """A client of a persistent session, which acknowledges only when it is told to."""
    client = Client(CallbackAPIVersion.VERSION2, client_id, clean_session=False, manual_ack=True)
    client.on_socket_open = _send_at_once
    if settings.username is not None:
        client.username_pw_set(settings.username, settings.password)
    if _uses_tls(settings):
        client.tls_set_context(_tls_context(settings))
    return client


def explained(error: OSError) -> str:
    """Why a connection failed, with the setting to look at."""
    if not isinstance(error, ssl.SSLCertVerificationError):
        return str(error)
    cause = error.verify_message.rstrip(".")
    if error.verify_code in _NAME_MISMATCHES:
        return f"its TLS certificate is for another host ({cause}); mqtt.host must be a name in that certificate"
    return (
        f"its TLS certificate is not trusted ({cause}); it must be in date, and signed by an authority in mqtt.ca_file"
    )


def unanswered(settings: MqttSettings) -> str:
    """The likely cause when a broker hangs up without a word."""
    if not _uses_tls(settings):
        return "it hung up without an answer; if that port speaks TLS, set mqtt.tls"
    return "it hung up without an answer; it may want a client certificate that it trusts, in mqtt.cert_file"


def _uses_tls(settings: MqttSettings) -> bool:
    return bool(settings.tls or settings.ca_file or settings.cert_file)


def _tls_context(settings: MqttSettings) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # it verifies both the certificate and the host name
    try:
        if settings.ca_file:
            context.load_verify_locations(settings.ca_file)
        else:
            context.load_default_certs()
    except OSError as error:
        raise InputError(f"mqtt.ca_file: cannot use {settings.ca_file}: {error.strerror}") from None
    if settings.cert_file:
        try:
            # With no password given, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
        except OSError as error:
            files = " with ".join(filter(None, (settings.cert_file, settings.key_file)))
            wanted = "a certificate and its key are needed, in PEM and without a passphrase"
            raise InputError(f"mqtt.cert_file: cannot use {files}: {error.strerror}; {wanted}") from None
    return context


def _send_at_once(client: Client, userdata: Any, connection: Any) -> None:
    """Turn off Nagle's algorithm, which would hold back the small acknowledgements that the broker waits for."""
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
