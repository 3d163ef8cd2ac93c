"""A TCP proxy on loopback that breaks connections in the middle of a reply."""

import contextlib
import socket
import socketserver
import threading


@contextlib.contextmanager
def breaking_proxy(port):
    """Set `cut_after` to the bytes that a connection may carry back, and `cuts` to how often."""

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with socket.create_connection(("127.0.0.1", port)) as far, contextlib.suppress(OSError):
                threading.Thread(target=self.forward, args=(far,), daemon=True).start()
                carried = 0
                while data := far.recv(65_536):
                    carried += len(data)
                    if proxy.cuts and carried > proxy.cut_after:
                        proxy.cuts -= 1
                        proxy.on_cut()
                        break
                    self.request.sendall(data)
                self.request.shutdown(socket.SHUT_RDWR)
                far.shutdown(socket.SHUT_RDWR)

        def forward(self, far):
            with contextlib.suppress(OSError):
                while data := self.request.recv(65_536):
                    far.sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as proxy:
        proxy.daemon_threads, proxy.block_on_close = True, False
        proxy.port, proxy.cuts, proxy.cut_after = proxy.server_address[1], 0, 0
        proxy.on_cut = lambda: None
        threading.Thread(target=proxy.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.shutdown()
