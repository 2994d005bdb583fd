"""TLS towards the broker or the service. The peer's certificate and name are always checked."""

import ssl

from service.errors import Refusal


def tls_context(
    table: str, ca_file: str | None, cert_file: str | None = None, key_file: str | None = None
) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca_file)
        if cert_file:
            context.load_cert_chain(cert_file, key_file, password="")  # or OpenSSL would prompt
    except OSError as error:
        raise Refusal(
            f"{table}: A certificate or key cannot be loaded: {error}. Give PEM files, with no passphrase."
        ) from None
    return context
