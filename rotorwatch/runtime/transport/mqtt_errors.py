"""Why a broker could not be used, in words that give the remedy."""

import ssl

import aiomqtt

_BAD_VERSION, _BAD_LOGIN = 132, (134, 135)  # MQTT's reason codes
_WRONG_HOST, _WRONG_DATE = (62, 64), (9, 10)  # OpenSSL's verification codes


class RefusedError(aiomqtt.MqttError):
    """Trying again will not help until someone changes a setting. The text gives the cause and the remedy."""


class TurnedAwayError(aiomqtt.MqttError):
    """The broker is there, and may not have understood the greeting."""


def explain(error: BaseException, timeout_s: float) -> aiomqtt.MqttError:
    """The error to report for a failure to connect."""
    if isinstance(error, aiomqtt.MqttCodeError) and error.rc in _BAD_LOGIN:
        return RefusedError("the login was refused; check the user name and password, and that the user may connect")
    if isinstance(error, aiomqtt.MqttCodeError) and error.rc == _BAD_VERSION:
        return TurnedAwayError("it does not speak this version of MQTT; it must offer 3.1.1")
    if isinstance(error, ssl.SSLCertVerificationError):
        if error.verify_code in _WRONG_HOST:
            cause, remedy = "is for another host", "use a name that the certificate lists, or have it reissued"
        elif error.verify_code in _WRONG_DATE:
            cause, remedy = "is out of date", "check this host's clock, or have it renewed"
        else:
            cause, remedy = "is not trusted", "give its authority's certificate as ca_file (--ca-file)"
        return RefusedError(f"its certificate {cause} ({error.verify_message.rstrip('.')}); {remedy}")
    reason = str(getattr(error, "reason", "")).lower().replace("_", " ")
    if isinstance(error, ssl.SSLError) and "alert" in reason and "internal" not in reason:
        if not any(word in reason for word in ("certificate", "unknown ca", "handshake failure", "decrypt")):
            return RefusedError(f"it refused TLS ({reason}); check that it offers TLS 1.2 or later")
        return RefusedError(
            f"it wants a client certificate that it trusts ({reason}); "
            "give one as cert_file and key_file (--cert-file, --key-file)"
        )
    if reason == "wrong version number":
        return RefusedError("it does not speak TLS on this port; check the port, or use mqtt://")
    if isinstance(error, TimeoutError):
        return aiomqtt.MqttError(f"no answer in {timeout_s:g} s; check the address and that the broker is running")
    if isinstance(error, ConnectionResetError | BrokenPipeError | ssl.SSLError):
        return TurnedAwayError(
            "it hung up without answering; check whether this port wants mqtt://, mqtts:// or a client certificate, "
            "and the broker's max_connections"
        )
    return aiomqtt.MqttError(
        f"{getattr(error, 'strerror', None) or error}; check the address and that the broker is running"
    )
