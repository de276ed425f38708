"""Reaching an s3:// URL with the usual AWS settings, and saying why that failed.

botocore finds the settings, as it does for AWS's own tools. obstore makes the requests.
"""

import os
import re
from datetime import timedelta
from functools import cache
from ipaddress import ip_address
from typing import Any

from pbranch import extras
from pbranch.errors import StorageError, brief

_RETRIES = {"max_retries": 3, "retry_timeout": timedelta(seconds=10)}
_DENIED = "access is denied: check the credentials, and that they may read, write and list there"
_REGION = "the bucket is in another region: set AWS_REGION"
# The first pattern that an error's text matches gives the cause.
_CAUSES = {
    r"NoSuchBucket": "there is no such bucket",
    r"InvalidAccessKeyId": "access is denied: the store does not know the access key",
    r"SignatureDoesNotMatch": "access is denied: the secret key is wrong",
    r"ExpiredToken|InvalidToken": "access is denied: the session token is expired or wrong",
    r"RequestTimeTooSkewed": "access is denied: this machine's clock is wrong",
    r"PermanentRedirect|AuthorizationHeaderMalformed|redirect without LOCATION": _REGION,
    r"status code: 40[13]": _DENIED,
    r"status code: 501": "the store lacks a feature: writing needs If-None-Match",
    r"status code: (\d+)": r"the store answered with HTTP status \1",
    r"(?i)certificate": "its certificate is not trusted: AWS_CA_BUNDLE names one to trust",
    r"(?i)timed ?out": "the store is unreachable: it did not answer in time",
    r"(?i)dns error": "the store is unreachable: its host name is not known",
    r"(?i)connection ?refused": "the store is unreachable: the connection was refused",
    r"HTTP error": "the store is unreachable: the connection failed",
}


def library(module: str = "obstore") -> Any:
    return extras.require(module, "s3", "an s3:// URL")


@cache
def _first_process() -> int:
    return os.getpid()


def store_at(url: str, patience: int = 15) -> Any:
    """An obstore store for all under a URL. It waits `patience` seconds for a reply to go on."""
    stores = library("obstore.store")
    bucket, _, prefix = url.removeprefix("s3://").partition("/")
    if not re.fullmatch(r"[\w.-]+", bucket, re.ASCII):
        raise StorageError(f"cannot use {url}: {brief(bucket)} is not a bucket's name")
    if _first_process() != os.getpid():  # obstore would wait for threads that a fork leaves behind
        raise StorageError(
            f"cannot use {url} in the fork of a process that has used S3: start it with `spawn`"
        )
    settings = _settings(url)
    settings["client_options"] |= {"timeout": "1h", "read_timeout": f"{patience}s"}
    try:
        return stores.S3Store(
            bucket, prefix=prefix.strip("/") or None, retry_config=_RETRIES, **settings
        )
    except (library("obstore.exceptions").BaseError, ValueError):
        raise StorageError(f"cannot use {url}: the URL or an AWS setting is malformed") from None


def failure(url: str, error: Exception) -> StorageError:
    """None of the error's own text is passed on: a server may repeat a credential in it."""
    text = re.sub(r"https?://\S+", "", str(error))
    for pattern, cause in _CAUSES.items():
        if found := re.search(pattern, text):
            return StorageError(f"cannot use {url}: {found.expand(cause)}")
    return StorageError(f"cannot use {url}: the request failed ({type(error).__name__})")


def _settings(url: str) -> dict[str, Any]:
    errors, session = library("botocore.exceptions"), library("botocore.session").Session()
    try:
        return _place(session) | _credentials(session)
    except errors.NoCredentialsError:
        cause = (
            "no credentials were found: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or"
            " AWS_PROFILE, or for a public bucket AWS_SKIP_SIGNATURE=true"
        )
    except (
        errors.ProfileNotFound,
        errors.PartialCredentialsError,
        errors.ConfigParseError,
        StorageError,
    ) as error:
        cause = str(error)  # these name a setting, and never its value
    except Exception as error:  # a profile may run any program, or ask any service
        cause = f"the AWS settings gave no credentials ({type(error).__name__})"
    raise StorageError(f"cannot use {url}: {cause}")


def _place(session: Any) -> dict[str, Any]:
    configured = library("botocore.configprovider").ConfiguredEndpointProvider
    endpoint = configured(session.full_config, session.get_scoped_config(), "s3").provide()
    endpoint = endpoint or os.environ.get("AWS_ENDPOINT")
    region = os.environ.get("AWS_REGION") or session.get_config_variable("region") or "us-east-1"
    if not re.fullmatch(r"[\w-]+", region, re.ASCII):
        raise StorageError("AWS_REGION, or the profile's region, is not a region's name")
    options: dict[str, Any] = {}
    settings = {"region": region, "client_options": options}
    if endpoint:
        if not _is_endpoint(endpoint):
            raise StorageError(
                "AWS_ENDPOINT_URL, or the profile's endpoint_url, must be like https://host:port"
            )
        settings["endpoint"] = endpoint.rstrip("/")
        options["allow_http"] = endpoint.startswith("http://")
    if (bundle := session.get_config_variable("ca_bundle")) and not options.get("allow_http"):
        try:
            with open(os.path.expanduser(bundle), "rb") as file:
                options["root_certificate"] = file.read()
        except OSError as error:
            raise StorageError(f"cannot read the CA bundle {bundle}: {error.strerror}") from None
    return settings


def _is_endpoint(text: str) -> bool:
    """obstore panics at an address that it cannot parse."""
    found = re.fullmatch(r"https?://([\w.-]+|\[.+\])(?::(\d{1,5}))?(/[\w./-]*)?", text, re.ASCII)
    if found is None or int(found[2] or 0) > 65535:
        return False
    try:
        if re.search(r"^\[|(^|\.)\d+\.?$", found[1]):
            ip_address(found[1].strip("[]"))
    except ValueError:
        return False
    return True


def _credentials(session: Any) -> dict[str, Any]:
    """obstore is always told, so it never goes looking for them itself."""
    if os.environ.get("AWS_SKIP_SIGNATURE", "").lower() in ("true", "1"):
        return {"skip_signature": True}
    found = session.get_credentials()
    if found is None:
        raise library("botocore.exceptions").NoCredentialsError
    key, secret, token = found.get_frozen_credentials()[:3]
    if not re.fullmatch(r"[ -~]+", key + (token or "")):  # they go into headers
        raise StorageError("the access key or session token has a line break or odd character")
    given = {"access_key_id": key, "secret_access_key": secret, "token": token, "expires_at": None}
    return {"credential_provider": lambda: given}
