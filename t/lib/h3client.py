"""An HTTP/3 client for t/http3.t: h3client.py PORT REQUESTS.

REQUESTS is a JSON list, all sent at once on one connection to 127.0.0.1. Each has a `path`, and may have
a `method`, `headers` (an object) and `cancel`: "stream" or "connection", which is then ended as soon as
`after` bytes of the body have come. It prints a JSON list of replies, each with `status`, `headers`, `body`
(in Base64) and `complete`.
"""

import asyncio
import base64
import json
import ssl
import sys

from aioquic.asyncio import QuicConnectionProtocol
from aioquic.h3.connection import H3_ALPN, ErrorCode, H3Connection
from aioquic.h3.events import DataReceived, HeadersReceived
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.events import ConnectionTerminated, StreamReset

TIME_LIMIT = 30


class Exchange:
    def __init__(self, request):
        self.request = request
        self.headers = {}
        self.body = bytearray()
        self.complete = False
        self.ended = asyncio.Event()

    def reply(self):
        return {
            "status": int(self.headers.get(":status", 0)),
            "headers": self.headers,
            "body": base64.b64encode(self.body).decode(),
            "complete": self.complete,
        }


class Http(H3Connection):
    def _check_content_length(self, stream):
        """Leaves this check to the test: aioquic's own takes a reply to HEAD for a short one."""


class Client(QuicConnectionProtocol):
    def __init__(self, quic):
        super().__init__(quic)
        self.quic = quic
        self.http = Http(quic)
        self.exchanges = {}

    def send(self, request):
        stream = self.quic.get_next_available_stream_id()
        headers = {
            ":method": request.get("method", "GET"),
            ":scheme": "https",
            ":authority": "localhost",
            ":path": request["path"],
            **request.get("headers", {}),
        }
        self.exchanges[stream] = Exchange(request)
        self.http.send_headers(stream, [(name.encode(), value.encode()) for name, value in headers.items()], True)
        self.transmit()
        return self.exchanges[stream]

    def quic_event_received(self, event):
        if isinstance(event, ConnectionTerminated):
            for exchange in self.exchanges.values():
                exchange.ended.set()
        elif isinstance(event, StreamReset) and event.stream_id in self.exchanges:
            self.exchanges[event.stream_id].ended.set()
        for part in self.http.handle_event(event):
            if isinstance(part, HeadersReceived | DataReceived):
                self.receive(part)

    def receive(self, part):
        exchange = self.exchanges[part.stream_id]
        if exchange.ended.is_set():
            return
        if isinstance(part, HeadersReceived):
            exchange.headers.update((name.decode(), value.decode()) for name, value in part.headers)
        else:
            exchange.body += part.data

        cancel = exchange.request.get("cancel")
        if part.stream_ended:
            exchange.complete = True
            exchange.ended.set()
        elif cancel and len(exchange.body) >= exchange.request["after"]:
            if cancel == "stream":
                self.quic.stop_stream(part.stream_id, ErrorCode.H3_REQUEST_CANCELLED)
            else:
                self.quic.close(ErrorCode.H3_NO_ERROR)
            exchange.ended.set()


async def main(port, requests):
    settings = QuicConfiguration(alpn_protocols=H3_ALPN, verify_mode=ssl.CERT_NONE, server_name="localhost")
    transport, client = await asyncio.get_running_loop().create_datagram_endpoint(
        lambda: Client(QuicConnection(configuration=settings)), local_addr=("127.0.0.1", 0)
    )
    async with asyncio.timeout(TIME_LIMIT):
        client.connect(("127.0.0.1", port))
        await client.wait_connected()
        exchanges = [client.send(request) for request in requests]
        for exchange in exchanges:
            await exchange.ended.wait()
    client.close(ErrorCode.H3_NO_ERROR)
    transport.close()
    json.dump([exchange.reply() for exchange in exchanges], sys.stdout)


asyncio.run(main(int(sys.argv[1]), json.loads(sys.argv[2])))
