"""The tokens in the environment. They are never options, since anyone on a machine can read a
command line.
"""

import os
import re

from service.api.access import Tokens
from service.errors import Refusal


def service_tokens() -> Tokens:
    return Tokens(_read("ASMHE_TOKEN"), _read("ASMHE_READ_TOKEN"))


def _read(variable: str) -> str:
    token = os.environ.get(variable, "").strip()
    if not re.fullmatch("[!-~]*", token):
        raise Refusal(
            f"{variable} has a space or a character that a header cannot carry. "
            "Use printable ASCII, such as the output of `openssl rand -hex 32`."
        )
    return token
