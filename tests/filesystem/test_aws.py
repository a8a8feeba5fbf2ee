"""AWS's order of precedence. The client is a recorder, so no request is made."""

import os
from pathlib import Path

import boto3
import obstore.store
import pytest

from streamcore import InputError
from streamcore.filesystem import s3

KEYS = "aws_access_key_id = {0}\naws_secret_access_key = dummy\n"
CONFIG = f"""
[default]
region = eu-west-1
endpoint_url = http://127.0.0.1:1
{KEYS.format("default")}
[profile served]
region = eu-west-2
endpoint_url = http://127.0.0.1:1
services = local
{KEYS.format("served")}
[profile plain]
region = eu-west-3
{KEYS.format("plain")}
[profile keyless]
[profile broken]
services = absent
[services local]
s3 =
  endpoint_url = https://127.0.0.1:2
"""


@pytest.fixture(autouse=True)
def recorder(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setattr(obstore.store, "S3Store", lambda _, **given: given)
    Path(".aws").mkdir()
    Path(".aws/config").write_text(CONFIG)
    Path("other").write_text(f"[default]\nregion = sa-east-1\n{KEYS.format('other')}")


@pytest.mark.parametrize(
    "variables",
    [
        {},
        {"PROFILE": "served"},
        {"DEFAULT_PROFILE": "plain"},
        {"CONFIG_FILE": "other"},
        {"ACCESS_KEY_ID": "variable", "SECRET_ACCESS_KEY": "dummy", "PROFILE": "served"},
        {"DEFAULT_REGION": "us-west-1"},
        {"ENDPOINT_URL": "http://127.0.0.1:3", "PROFILE": "served"},
        {"ENDPOINT_URL": "http://127.0.0.1:3", "ENDPOINT_URL_S3": "https://127.0.0.1:4"},
        {"ENDPOINT_URL": ""},
        {"ENDPOINT_URL_STS": "http://127.0.0.1:5", "PROFILE": "plain"},
        {"IGNORE_CONFIGURED_ENDPOINT_URLS": "true", "ENDPOINT_URL_S3": "http://127.0.0.1:4"},
    ],
    ids=str,
)
def test_the_endpoint_region_and_keys_are_those_of_boto3(monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    session, given = boto3.Session(), s3.client("bucket")
    expected, options = session.client("s3").meta, s3.storage_options()
    usual = f"https://s3.{given['region']}.amazonaws.com"
    assert given["region"] == options["AWS_REGION"] == expected.region_name
    assert given.get("aws_endpoint_url_s3", given.get("endpoint", usual)) == expected.endpoint_url
    assert options.get("AWS_ENDPOINT_URL", usual) == expected.endpoint_url
    assert given["client_options"]["allow_http"] == expected.endpoint_url.startswith("http:")
    assert options["AWS_ACCESS_KEY_ID"] == session.get_credentials().access_key
    assert ("credential_provider" in given) != ("ACCESS_KEY_ID" in variables)


def test_aws_region_comes_first(monkeypatch):
    monkeypatch.setenv("AWS_REGION", "ap-south-1")
    monkeypatch.setenv("AWS_DEFAULT_REGION", "us-west-1")
    assert s3.client("bucket")["region"] == "ap-south-1"


@pytest.mark.parametrize(
    ("profile", "words"),
    [("absent", "could not be found"), ("keyless", "No AWS keys"), ("broken", "services absent")],
)
def test_a_profile_that_cannot_be_used_is_bad_input(monkeypatch, profile, words):
    monkeypatch.setenv("AWS_PROFILE", profile)
    with pytest.raises(InputError, match=words):
        s3.client("bucket")


def test_a_public_bucket_needs_no_keys(monkeypatch):
    monkeypatch.setenv("AWS_PROFILE", "keyless")
    monkeypatch.setenv("AWS_SKIP_SIGNATURE", "true")
    assert "credential_provider" not in s3.client("bucket")
    assert s3.storage_options()["AWS_SKIP_SIGNATURE"] == "true"
