import http.client
import json
from contextlib import closing
from urllib.parse import urlsplit

import pytest

from tests.harness import PATIENCE

TOKEN = "a-long-enough-token"


@pytest.fixture
def console(rig, tmp_path):
    """A rig with a console, and `request` to ask it."""

    def start(*devices, web=None, site=None, **keys):
        (tmp_path / "token").write_text(f"{TOKEN}\r\n")
        web = {"listen": "127.0.0.1:0", **({"token_file": "token"} if web is None else web)}
        setup = rig(*devices, site={"web": web, **(site or {})}, **keys)
        setup.url, setup.token = setup.bridge.server.console_url, TOKEN
        setup.port = urlsplit(setup.url).port

        def request(path, body=None, **headers):
            headers = {name.replace("_", "-"): value for name, value in headers.items()}
            with closing(http.client.HTTPConnection("127.0.0.1", setup.port, PATIENCE)) as link:
                link.request("GET" if body is None else "POST", path, body, headers)
                response = link.getresponse()
                response.text = response.read().decode()
            is_json = "json" in response.getheader("Content-Type", "")
            response.json = json.loads(response.text) if is_json else None
            return response

        setup.request = request
        return setup

    return start
