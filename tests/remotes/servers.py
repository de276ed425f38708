"""Servers on loopback, and AWS settings that lead nowhere else."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread
from urllib.parse import parse_qsl, urlsplit

KEY, SECRET = "dummy-key", "dummy-secret"


def point_aws_at(patch, endpoint):
    for name in list(os.environ):
        if name.startswith("AWS_") or name.lower().endswith("_proxy"):
            patch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        patch.setenv(name, os.devnull)
    patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    patch.setenv("AWS_ENDPOINT_URL", endpoint)
    patch.setenv("AWS_REGION", "us-east-1")
    patch.setenv("AWS_ACCESS_KEY_ID", KEY)
    patch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)


@contextmanager
def serving(answer):
    """Gives a URL. `answer(request)` gives a status, a body and maybe headers, or None to hang up.

    A header whose value is None is left out.
    """

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"  # so that it answers `Expect: 100-continue`
        disable_nagle_algorithm = True

        def do_GET(self):
            self.close_connection = True
            self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if (reply := answer(self)) is not None:
                status, body, *more = reply
                self.send_response(status)
                usual = {"Content-Length": len(body), "ETag": '"1"', "Connection": "close"}
                for name, value in (usual | dict(*more)).items():
                    if value is not None:
                        self.send_header(name, value)
                self.end_headers()
                if self.command != "HEAD":
                    self.wfile.write(body)

        do_PUT = do_HEAD = do_GET

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


class TinyS3:
    """The least that an S3 server does. It serves the same objects as a plain web server would.

    `reply` is given to every request. `intercept(request)` may give a reply in place of the usual.
    """

    def __init__(self):
        self.objects, self.requests = {}, []
        self.reply, self.intercept, self.overwrites = None, lambda request: None, False

    def answer(self, request):
        self.requests.append(request)
        if reply := self.reply or self.intercept(request):
            return reply
        if "list-type=2" in request.path:
            return 200, self._listing(urlsplit(request.path))
        found = self.objects.get(request.path)
        if request.command != "PUT":
            return (404, b"") if found is None else (200, found)
        if found is not None and request.headers["If-None-Match"] == "*" and not self.overwrites:
            return 412, b""
        self.objects[request.path] = request.body
        return 200, b""

    def _listing(self, url):
        """Two keys to a page."""
        query = dict(parse_qsl(url.query))
        after = query.get("continuation-token", query["start-after"])
        keys = sorted(path.removeprefix(f"{url.path}/") for path in self.objects)
        keys = [key for key in keys if key.startswith(query["prefix"]) and key > after]
        text = "".join(f"<Contents><Key>{key}</Key></Contents>" for key in keys[:2])
        if keys[2:]:
            text += f"<IsTruncated>true</IsTruncated><NextContinuationToken>{keys[1]}</NextContinuationToken>"
        return f"<ListBucketResult>{text}</ListBucketResult>".encode()


def s3_error(status, code, more="", headers=()):
    return status, f"<Error><Code>{code}</Code>{more}</Error>".encode(), headers


@contextmanager
def moto():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            while server.poll() is None:
                with suppress(ConnectionError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.1)
            assert server.poll() is None, "moto did not start: `make s3` installs it"
            yield f"http://127.0.0.1:{port}"
        finally:
            server.kill()
