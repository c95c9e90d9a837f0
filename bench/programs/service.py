"""A threaded HTTP service under bursts of very mixed requests, with idle spells, and then
under light traffic.

    service.py SCALE

A child process is the client. It prints the server's resident memory over time, as JSON."""

import hashlib
import http.client
import http.server
import json
import os
import random
import socket
import socketserver
import sys
import tempfile
import time
import traceback
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

WORKERS, CONNECTIONS, CACHED = 16, 12, 2000
BURSTS, REQUESTS_PER_BURST = 3, 160
SMALL_CHOICES = 14  # reports of up to 8 KiB, and pictures of up to 64 KiB
# Seconds at scale 1. An idle spell has only health checks, and light traffic is a small request
# each tick. The end is over ten seconds after the last burst, when jemalloc has given memory back.
PERIOD, LIGHT_FROM, END, TICK = 3.0, 12.0, 20.0, 0.05

cache: dict[int, bytes] = {}  # small, long-lived blocks among the requests' large ones


def report(body: bytes) -> bytes:
    """Sort records, and render them as a table."""
    rows = sorted(json.loads(body), key=lambda row: (row["group"], row["text"]))
    return "".join(f"<tr><td>{row['id']}<td>{row['text']}\n" for row in rows).encode()


def picture(body: bytes) -> bytes:
    """Unpack pixels, cut them into tiles, and shrink each."""
    pixels = zlib.decompress(body)
    side = max(600, len(pixels) // 200)
    tiles = [pixels[at:at + side] for at in range(0, len(pixels), side)]
    return zlib.compress(b"".join(tile[::16] for tile in tiles), 1)


ROUTES = {"/report": report, "/picture": picture}


class Handler(http.server.BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        reply = body if self.path == "/health" else ROUTES[self.path](body)
        digest = hashlib.sha256(reply).digest()
        cache[hash((digest, time.monotonic())) % CACHED] = reply[:600 + 16 * digest[0]]
        self.send_response(200)
        self.end_headers()
        self.wfile.write(reply)

    def log_message(self, format: str, *args: Any) -> None:
        pass


class Server(socketserver.UnixStreamServer):
    request_queue_size = 4 * CONNECTIONS
    timeout = TICK
    workers = ThreadPoolExecutor(WORKERS)

    def process_request(self, request: Any, client_address: Any) -> None:
        work = self.workers.submit(self.finish_request, request, client_address)
        work.add_done_callback(lambda _: self.shutdown_request(request))


def post(address: str, path: str, body: bytes) -> None:
    connection = http.client.HTTPConnection("localhost")
    connection.sock = socket.socket(socket.AF_UNIX)
    connection.sock.connect(address)
    connection.request("POST", path, body)
    response = connection.getresponse()
    if response.status != 200 or not response.read():
        raise RuntimeError(f"{path} failed")


def requests(rng: random.Random) -> list[tuple[str, bytes]]:
    """Reports of 1 KiB to 2 MiB and pictures of 8 KiB to 16 MiB, in steps of half an octave."""
    words = rng.randbytes(4096).hex()
    made = []
    for size in (int(2 ** (power / 2)) for power in range(20, 43)):
        rows = [
            {"id": number, "group": rng.randrange(9), "text": words[:16 << rng.randrange(9)]}
            for number in range(size // 1000)
        ]
        made.append(("/report", json.dumps(rows).encode()))
        made.append(("/picture", zlib.compress(rng.randbytes(256) * (size // 32), 1)))
    return made


def drive(address: str, scale: float) -> None:
    rng = random.Random(int(os.environ.get("BENCH_SEED", 1)))
    choices = requests(rng)
    figures = Path(f"/proc/{os.getppid()}/statm")
    timeline: list[tuple[float, float]] = []
    sent: list[Any] = []
    start, bursts = time.monotonic(), 0
    with ThreadPoolExecutor(CONNECTIONS) as pool:
        while (now := time.monotonic() - start) < END * scale or not all(f.done() for f in sent):
            pages = int(figures.read_text().split()[1])
            timeline.append((round(now, 2), pages * os.sysconf("SC_PAGESIZE") / 2**20))
            if bursts < BURSTS and now >= bursts * PERIOD * scale:
                bursts += 1
                burst = rng.choices(choices, k=max(1, round(REQUESTS_PER_BURST * scale)))
                sent += [pool.submit(post, address, *request) for request in burst]
            elif LIGHT_FROM * scale <= now < END * scale:
                sent.append(pool.submit(post, address, *rng.choice(choices[:SMALL_CHOICES])))
            elif len(timeline) % 4 == 0 and now < END * scale:
                sent.append(pool.submit(post, address, "/health", b"ok"))
            time.sleep(TICK)
    for request in sent:
        request.result()
    resident = [mib for _, mib in timeline]
    summary = {"peak_mib": max(resident), "mean_mib": sum(resident) / len(resident)}
    print(json.dumps(summary | {"resident_mib": resident[-1], "timeline": timeline}), flush=True)


def main(address: str, scale: float) -> int:
    with Server(address, Handler) as server:
        if not (client := os.fork()):
            try:
                drive(address, scale)
            except BaseException:
                traceback.print_exc()
                os._exit(1)
            os._exit(0)
        while not (ended := os.waitpid(client, os.WNOHANG))[0]:
            server.handle_request()
    return os.waitstatus_to_exitcode(ended[1])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="tmmalloc-") as folder:
        sys.exit(main(f"{folder}/socket", float(sys.argv[1])))
