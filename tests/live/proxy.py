"""A TLS proxy for Ryu that demands credentials: proxy.py URL CERTIFICATE KEY AUTHORIZATION..."""

import http.client
import http.server
import ssl
import sys

url, certificate, key, *allowed = sys.argv[1:]


class Proxy(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def forward(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, answer = 401, b""
        if self.headers.get("Authorization") in allowed:
            ryu = http.client.HTTPConnection(url.split("//")[1])
            ryu.request(self.command, self.path.replace("/ryu", "", 1), body, dict(self.headers))
            response = ryu.getresponse()
            status, answer = response.status, response.read()
        self.send_response(status)
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)

    do_GET = do_POST = forward


server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Proxy)
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain(certificate, key)
server.socket = context.wrap_socket(server.socket, server_side=True)
print(server.server_port, flush=True)
server.serve_forever()
