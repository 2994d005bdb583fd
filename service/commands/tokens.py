"""The tokens in the environment. Never options, since anyone on a machine can read a command line."""

import os
import re

from service.api.access import Tokens
from service.api.server import is_loopback
from service.errors import Refusal


def service_tokens(host: str) -> Tokens:
    """The tokens of a service that is to listen on `host`."""
    tokens = Tokens(_read("ASMHE_TOKEN"), _read("ASMHE_READ_TOKEN"))
    if not (is_loopback(host) or tokens.required):
        raise Refusal(
            f'--host "{host}" is beyond loopback, where anyone could change every estimator. '
            "Set ASMHE_TOKEN, for example to the output of `openssl rand -hex 32`."
        )
    return tokens


def _read(variable: str) -> str:
    token = os.environ.get(variable, "").strip()
    if not re.fullmatch("[!-~]*", token):
        raise Refusal(
            f"{variable} has a space or a character that a header cannot carry. "
            "Use printable ASCII, such as the output of `openssl rand -hex 32`."
        )
    return token
