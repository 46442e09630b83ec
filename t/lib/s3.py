"""Both ends of a presigned S3 download, for tests.

usage: s3.py sign ENDPOINT KEY...           prints botocore's presigned URL for each key
       s3.py serve PORT CERTIFICATE FILE    serves FILE over TLS to requests that are signed right

The server checks Signature Version 4 over the bytes that it received, without botocore.
"""

import hashlib
import hmac
import shutil
import ssl
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote

SECRET = "not-a-real-secret"


def sign(endpoint: str, keys: list[str]) -> None:
    import botocore.config
    import botocore.session

    client = botocore.session.Session().create_client(
        "s3",
        region_name="us-east-1",
        endpoint_url=endpoint,
        aws_access_key_id="test",
        aws_secret_access_key=SECRET,
        aws_session_token="a+b/c==",
        config=botocore.config.Config(signature_version="s3v4", s3={"addressing_style": "path"}),
    )
    for key in keys:
        parameters = {"Bucket": "files", "Key": key, "ResponseContentType": "text/x; a=b c"}
        print(client.generate_presigned_url("get_object", Params=parameters))


class Store(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    file: Path

    def is_signed(self) -> bool:
        path, _, query = self.requestline.split(" ")[1].partition("?")
        fields = dict(pair.split("=", 1) for pair in query.split("&"))
        signature = fields.pop("X-Amz-Signature")
        names = unquote(fields["X-Amz-SignedHeaders"]).split(";")
        # S3 refuses a second kind of credential, and any header of its own that is not signed.
        sent = {name.lower() for name in self.headers} - set(names)
        if any(name == "authorization" or name.startswith("x-amz-") for name in sent):
            return False

        request = [
            self.command,
            path,
            "&".join(f"{name}={value}" for name, value in sorted(fields.items())),
            "".join(f"{name}:{self.headers[name]}\n" for name in names),
            ";".join(names),
            "UNSIGNED-PAYLOAD",
        ]
        digest = hashlib.sha256("\n".join(request).encode("latin-1")).hexdigest()
        scope = unquote(fields["X-Amz-Credential"]).split("/")[1:]
        statement = "\n".join(["AWS4-HMAC-SHA256", fields["X-Amz-Date"], "/".join(scope), digest])
        key = f"AWS4{SECRET}".encode()
        for part in [*scope, statement]:
            key = hmac.digest(key, part.encode(), "sha256")
        return key.hex() == signature

    def do_GET(self) -> None:
        if not self.is_signed():
            self.send_error(403, explain=f"SignatureDoesNotMatch: {self.path}")
            return
        self.send_response(200)
        self.send_header("Content-Length", str(self.file.stat().st_size))
        self.end_headers()
        with self.file.open("rb") as content:
            shutil.copyfileobj(content, self.wfile)

    def log_message(self, format: str, *args: object) -> None:
        pass


class QuietServer(ThreadingHTTPServer):
    """nginx hangs up on errors and on HEAD, which is no fault."""

    def handle_error(self, request: object, client_address: object) -> None:
        if not isinstance(sys.exc_info()[1], OSError):
            raise


def serve(port: int, certificate: str, file: str) -> None:
    Store.file = Path(file)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate)
    server = QuietServer(("127.0.0.1", port), Store)
    server.socket = context.wrap_socket(server.socket, server_side=True, do_handshake_on_connect=False)
    server.serve_forever()


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["sign", endpoint, *keys]:
            sign(endpoint, keys)
        case ["serve", port, certificate, file]:
            serve(int(port), certificate, file)
        case _:
            sys.exit(__doc__)
