"""Making an S3 client from the usual AWS settings, and explaining the errors that it raises.

boto3 makes the requests. So credentials are found and refreshed, requests are retried and given
checksums, and a bucket is followed to its region, all as in AWS's own tools.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from ipaddress import ip_address
from typing import Any

from pbranch import extras
from pbranch.errors import Error, StorageError, brief

_DENIED = "access is denied: check the credentials, and that they may read, write and list there"
_REGION = "the bucket is in another region: set AWS_REGION"
_BAD_TOKEN = "access is denied: the session token is expired or wrong"
_TOO_SLOW = "the store is unreachable: it did not answer in time"
_BROKE = "the connection broke, try again"
# The message for an error reply, by S3's error code or else by the HTTP status.
_REFUSALS: dict[str | int, str] = {
    "NoSuchBucket": "there is no such bucket",
    "InvalidAccessKeyId": "access is denied: the store does not know the access key",
    "SignatureDoesNotMatch": "access is denied: the secret key is wrong",
    "ExpiredToken": _BAD_TOKEN,
    "InvalidToken": _BAD_TOKEN,
    "RequestTimeTooSkewed": "access is denied: this machine's clock is wrong",
    "RequestTimeout": "the store gave up waiting for the upload, try again",
    "BadDigest": "the upload was changed on its way, try again",
    "AuthorizationHeaderMalformed": _REGION,
    "IllegalLocationConstraintException": _REGION,
    "InvalidRegion": _REGION,
    301: _REGION,
    401: _DENIED,
    403: _DENIED,
    501: "the store lacks a feature: writing needs If-None-Match, and checksums unless"
    " AWS_REQUEST_CHECKSUM_CALCULATION=when_required",
}
# The message for any other failure, by the name of an exception's class. The first entry that
# matches any exception in the chain of causes is used.
_FAILURES = {
    "NoCredentialsError": "no credentials were found: set AWS_ACCESS_KEY_ID and"
    " AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, or for a public bucket AWS_SKIP_SIGNATURE=true",
    "SSLCertVerificationError": "its certificate is not trusted: AWS_CA_BUNDLE names one to trust",
    "gaierror": "the store is unreachable: its host name is not known",
    "ConnectionRefusedError": "the store is unreachable: the connection was refused",
    "ConnectTimeoutError": _TOO_SLOW,
    "ReadTimeoutError": _TOO_SLOW,
    "EndpointConnectionError": "the store is unreachable: the connection failed",
    "ConnectionClosedError": _BROKE,
    "ResponseStreamingError": _BROKE,
    "IncompleteReadError": _BROKE,
    "RetriesExceededError": _BROKE,
    "RecursionError": _REGION,  # botocore keeps asking for the region if a redirect names none
    "FlexibleChecksumError": "the reply does not match its checksum",
}
# Exceptions whose own text is safe to show, because it names a setting and never a secret.
_BAD_SETTINGS = "ProfileNotFound", "PartialCredentialsError", "ConfigParseError"


class Refused(StorageError):
    """Raised when the store answers with an error. Carries the HTTP status and S3's code."""

    def __init__(self, message: str, status: int = 0, code: str = "") -> None:
        super().__init__(message)
        self.status, self.code = status, code

    @property
    def is_missing_object(self) -> bool:
        return self.status == 404 and self.code != "NoSuchBucket"


def library(module: str) -> Any:
    """Import a module of boto3 or botocore, or raise `MissingExtra`."""
    return extras.require(module, "s3", "an s3:// URL")


def split(url: str) -> tuple[str, str]:
    """Return the bucket and the key of an s3:// URL."""
    bucket, _, key = url.removeprefix("s3://").partition("/")
    if not re.fullmatch(r"[\w.-]+", bucket, re.ASCII):
        raise StorageError(f"cannot use {url}: {brief(bucket)} is not a bucket's name")
    return bucket, key.lstrip("/")


def client(url: str) -> Any:
    """Make a boto3 client from the current AWS settings. `url` is used only in error messages."""
    boto3, botocore = library("boto3"), library("botocore")
    with translating_errors(url):
        session = library("botocore.session").Session()
        session.register_component("data_loader", _loader())
        is_public = os.environ.get("AWS_SKIP_SIGNATURE", "").lower() in ("true", "1")
        try:
            settings = _connection_settings(session)
            if not is_public:
                _require_credentials(session)
        except StorageError as error:
            raise StorageError(f"cannot use {url}: {error}") from None
        config = library("botocore.config").Config(
            connect_timeout=15, signature_version=botocore.UNSIGNED if is_public else None
        )
        return boto3.Session(botocore_session=session).client("s3", config=config, **settings)


@cache
def _loader() -> Any:
    """Return the data loader that all clients share, so that botocore parses its S3 model once."""
    return library("botocore.loaders").create_loader()


@contextmanager
def translating_errors(url: str) -> Iterator[None]:
    """Turn any error that boto3 raises in the block into a `StorageError` about `url`.

    The original error's text is left out, because a server may repeat a credential in its reply.
    """
    try:
        yield
    except Error:
        raise
    except Exception as error:  # to get credentials, a profile may run any program
        raise _failure(url, error) from None


def _failure(url: str, error: Exception) -> StorageError:
    """Return the `StorageError` that explains an exception from boto3."""
    chain: list[BaseException] = [error]
    while (earlier := chain[-1].__cause__ or chain[-1].__context__) and earlier not in chain:
        chain.append(earlier)
    for link in chain[:2]:  # an upload wraps the refusal
        if isinstance(link, library("botocore.exceptions").ClientError):
            return _refusal(url, link.response, link.operation_name)
    names = {type(link).__name__ for link in chain}
    cause = next((cause for name, cause in _FAILURES.items() if name in names), None)
    if type(error).__name__ in _BAD_SETTINGS:
        cause = str(error)
    elif cause is None and isinstance(error, OSError):  # such as a full local disk
        cause = error.strerror
    cause = cause or f"the request or the AWS settings failed ({type(error).__name__})"
    return StorageError(f"cannot use {url}: {cause}")


def _refusal(url: str, reply: dict[str, Any], operation: str) -> StorageError:
    """Return the error that explains an error reply from S3, or from a credentials service."""
    status = reply.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    code = reply.get("Error", {}).get("Code") or ""
    named = f" ({code})" if re.fullmatch(r"([A-Z][a-z]+){1,8}", code) else ""
    if operation.startswith(("AssumeRole", "GetRoleCredentials", "CreateToken")):
        return StorageError(f"cannot use {url}: the profile's role was refused{named}")
    otherwise = f"the store answered with HTTP status {status}{named}"
    cause = _REFUSALS.get(code) or _REFUSALS.get(status, otherwise)
    return Refused(f"cannot use {url}: {cause}", status, code)


def _connection_settings(session: Any) -> dict[str, str | None]:
    """Return the region, the endpoint and the CA bundle, as arguments for a boto3 client.

    They are checked here so that an error can name the setting that is wrong.
    """
    configured = library("botocore.configprovider").ConfiguredEndpointProvider
    endpoint = configured(session.full_config, session.get_scoped_config(), "s3").provide()
    endpoint = endpoint or os.environ.get("AWS_ENDPOINT") or None
    region = os.environ.get("AWS_REGION") or session.get_config_variable("region") or "us-east-1"
    if not re.fullmatch(r"[\w-]+", region, re.ASCII):
        raise StorageError("AWS_REGION, or the profile's region, is not a region's name")
    if endpoint and not _is_endpoint(endpoint):
        raise StorageError(
            "AWS_ENDPOINT_URL, or the profile's endpoint_url, must be like https://host:port"
        )
    bundle = session.get_config_variable("ca_bundle")
    if not bundle or (endpoint or "").startswith("http://"):
        bundle = None
    elif not os.access(bundle := os.path.expanduser(bundle), os.R_OK):
        raise StorageError(f"cannot read the CA bundle {bundle}")
    return {"region_name": region, "endpoint_url": endpoint, "verify": bundle}


def _is_endpoint(text: str) -> bool:
    """Return whether `text` is an HTTP or HTTPS URL with a well-formed host and port."""
    found = re.fullmatch(r"https?://([\w.-]+|\[.+\])(?::(\d{1,5}))?(/[\w./-]*)?", text, re.ASCII)
    if found is None or int(found[2] or 0) > 65535:
        return False
    try:
        if re.search(r"^\[|(^|\.)\d+\.?$", found[1]):
            ip_address(found[1].strip("[]"))
    except ValueError:
        return False
    return True


def _require_credentials(session: Any) -> None:
    """Raise an error unless the session has credentials that can be sent in HTTP headers."""
    found = session.get_credentials()
    if found is None:
        raise library("botocore.exceptions").NoCredentialsError
    key, _, token = found.get_frozen_credentials()[:3]
    if not re.fullmatch(r"[ -~]+", key + (token or "")):  # they go into headers
        raise StorageError("the access key or session token has a line break or odd character")
