"""Fixtures for S3: moto on loopback, with dummy keys. Faults are injected in front of it.

Tests import it as well as load it as a plugin, hence PYTEST_DONT_REWRITE.
"""

import os
import threading
import uuid
from pathlib import Path

import boto3
import pytest
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

from tests.tables import contents

SECRET = "dummy-secret-key-0123456789"


class Front:
    """Passes each request on, one at a time, unless a fault gives a status (and a code)."""

    def __init__(self):
        self.moto, self.lock = DomainDispatcherApplication(create_backend_app), threading.Lock()
        self.fault = None

    def __call__(self, request, respond):
        with self.lock:
            status = self.fault and self.fault(
                request, lambda: list(self.moto(request, lambda *_: None))
            )
            if not status:
                return list(self.moto(request, respond))
            status, code = status if isinstance(status, tuple) else (status, "Injected")
            request["wsgi.input"].read(0)
            respond(status, [("Connection", "close")])
            return [f"<Error><Code>{code}</Code><Key>{SECRET}</Key></Error>".encode()]


@pytest.fixture(scope="module")
def server():
    front = Front()
    running = make_server("127.0.0.1", 0, front, threaded=True)
    threading.Thread(target=running.serve_forever, daemon=True).start()
    front.endpoint = f"http://127.0.0.1:{running.server_port}"
    yield front
    running.shutdown()


@pytest.fixture
def bucket(server, monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    settings = {
        "AWS_ACCESS_KEY_ID": "dummy-key-id",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_ENDPOINT_URL": server.endpoint,
        "AWS_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "HOME": str(tmp_path),
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    server.fault = None
    return Bucket(
        boto3.Session().client("s3", endpoint_url=server.endpoint, region_name="us-east-1")
    )


class Bucket:
    def __init__(self, client):
        self.client, self.name = client, uuid.uuid4().hex
        self.url = f"s3://{self.name}"
        client.create_bucket(Bucket=self.name)

    def upload(self, path):
        for name, data in (contents(path) or {path: Path(path).read_bytes()}).items():
            self.put(name, data)
        return f"{self.url}/{path}"

    def put(self, key, data=b""):
        self.client.put_object(Bucket=self.name, Key=key, Body=data)
        return f"{self.url}/{key}"

    def everything(self):
        keys = [item["Key"] for item in self.client.list_objects_v2(Bucket=self.name)["Contents"]]
        return b"".join(
            self.client.get_object(Bucket=self.name, Key=k)["Body"].read() for k in keys
        )
