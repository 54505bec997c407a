"""Runs a service behind a forwarder that can fail, in front of a real broker on 127.0.0.1."""
import asyncio
import os
import pathlib
import random
import signal
import subprocess
import sys
import tempfile
import time
import uuid

import pika

PEERS = pathlib.Path(__file__).resolve().parent.parent / "peers" / "peers"
VHOST = "team/a"
BROKER = os.environ.get("BROKER", "RABBITMQ4")
IS_RABBITMQ = BROKER == "RABBITMQ4"


class Failed(Exception):
    pass


def check(holds, message):
    if not holds:
        raise Failed(message)


def rabbitmq():
    login = pika.PlainCredentials("alice", "secret")
    return pika.BlockingConnection(pika.ConnectionParameters("127.0.0.1", int(os.environ["PEERS_RABBITMQ4_PORT"]), VHOST, login))


class Forwarder:
    def __init__(self, broker):
        self.broker = broker
        self.links = []  # one list of two writers for each open connection
        self.frozen = []
        self.dials = []  # the time of each
        self.is_down = False
        self.edit = None  # (old, new), replaced in what the service sends
        self.edits = 0
        self.life = lambda: None  # seconds after which a new connection is cut
        self.freezes_at = None  # bytes from the service at which the next connection freezes

    async def start(self):
        self.server = await asyncio.start_server(self.serve, "127.0.0.1", 0)
        return self.server.sockets[0].getsockname()[1]

    async def serve(self, reader, writer):
        self.dials.append(time.monotonic())
        if self.is_down:
            return writer.transport.abort()
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.broker)
        link = [writer, far_writer]
        self.links.append(link)
        if (life := self.life()) is not None:
            asyncio.get_running_loop().call_later(life, self.cut, [link])
        await asyncio.gather(self.copy(link, reader, far_writer, True), self.copy(link, far_reader, writer, False))
        self.links.remove(link)

    async def copy(self, link, reader, writer, is_upstream):
        try:
            while data := await reader.read(65536):
                if is_upstream and self.edit and self.edit[0] in data:
                    data, self.edits = data.replace(*self.edit), self.edits + 1
                if is_upstream and self.freezes_at and self.freezes_at in data:
                    self.freezes_at, self.frozen = None, [link]
                if link not in self.frozen:
                    writer.write(data)
        except OSError:
            pass
        writer.close()

    def cut(self, links=None):
        for link in links or self.links:
            for writer in link:
                writer.transport.abort()

    def freeze(self):
        self.frozen = list(self.links)


class Service:
    def __init__(self, program, protocol, by_token=False, password=b"secret", heartbeat="heartbeat=2", is_down=False):
        self.program, self.protocol, self.by_token = program, protocol, by_token
        self.password, self.heartbeat = password, heartbeat
        self.net = Forwarder(int(os.environ[f"PEERS_{BROKER}_PORT"]))
        self.net.is_down = is_down
        self.queue = f"q-outages-{uuid.uuid4()}"
        self.folder = tempfile.TemporaryDirectory()
        self.secret, self.log = (pathlib.Path(self.folder.name) / name for name in ["secret", "log"])
        self.lines = {"confirmed": [], "received": []}  # (time, number)
        self.issues_tokens = True
        self.random = random.Random(os.environ.get("SEED", "1"))

    def write_secret(self, text):
        self.secret.with_suffix(".new").write_bytes(text)
        self.secret.with_suffix(".new").rename(self.secret)

    async def issue_tokens(self):
        while True:
            if self.issues_tokens:
                self.write_secret(await asyncio.to_thread(subprocess.check_output, [PEERS, "token", "8"]))
            await asyncio.sleep(1)

    async def read(self):
        while line := await self.process.stdout.readline():
            word, _, number = line.decode().strip().partition(" ")
            if word in self.lines:
                self.lines[word].append((time.monotonic(), int(number)))

    async def __aenter__(self):
        if IS_RABBITMQ:
            with rabbitmq() as connection:
                connection.channel().queue_declare(self.queue, durable=True)
        self.write_secret(self.password + b"\n")
        self.tasks = [asyncio.create_task(self.issue_tokens())] if self.by_token else []
        await asyncio.sleep(0.5)
        rest = f"/team%2Fa?{self.heartbeat}" if IS_RABBITMQ else f"?{self.heartbeat}&auth_mechanism=PLAIN"
        address = f"amqp://{'' if self.by_token else 'alice@'}127.0.0.1:{await self.net.start()}{rest}"
        target = f"/queues/{self.queue}" if IS_RABBITMQ and self.protocol == "1.0" else self.queue
        self.process = await asyncio.create_subprocess_exec(
            self.program, address, self.secret, target, stdout=subprocess.PIPE, stderr=self.log.open("w"))
        self.tasks.append(asyncio.create_task(self.read()))
        return self

    async def __aexit__(self, *_):
        if self.process.returncode is None:
            self.process.kill()
            await self.process.wait()
        for task in self.tasks:
            task.cancel()
        self.net.server.close()
        self.net.cut()
        await asyncio.sleep(0.2)
        if IS_RABBITMQ:
            with rabbitmq() as connection:
                connection.channel().queue_delete(self.queue)

    async def works_within(self, seconds):
        """Waits for five more confirmed and five more received messages. Gives the time that took."""
        start, before = time.monotonic(), {word: len(lines) for word, lines in self.lines.items()}
        while any(len(lines) < before[word] + 5 for word, lines in self.lines.items()):
            last = "".join(self.log.read_text().splitlines()[-1:])[-200:]
            check(self.process.returncode is None, f"it exited with {self.process.returncode}: {last}")
            check(time.monotonic() - start < seconds, f"it is not working after {seconds} s: {last}")
            await asyncio.sleep(0.05)
        return time.monotonic() - start

    async def lost_nothing(self):
        confirmed = {number for _, number in self.lines["confirmed"]}
        await self.works_within(5)
        await asyncio.sleep(1)
        lost = confirmed - {number for _, number in self.lines["received"]}
        check(not lost, f"confirmed, and never received: {sorted(lost)}")

    def longest_gap(self):
        times = [at for at, _ in self.lines["confirmed"]]
        return max(later - earlier for earlier, later in zip(times, times[1:]))

    async def stops(self):
        self.process.send_signal(signal.SIGTERM)
        try:
            code = await asyncio.wait_for(self.process.wait(), 3)
        except asyncio.TimeoutError:
            raise Failed("it is still running 3 s after SIGTERM") from None
        check(code == 0, f"it exited with {code} after SIGTERM")


def starting_with(**start):
    """Marks a case whose service starts with these arguments of `Service`."""

    def mark(case):
        case.start = start
        return case

    return mark


async def run_case(case, program, protocol):
    try:
        start = getattr(case, "start", {})
        async with Service(program, protocol, by_token="token" in case.__name__, **start) as service:
            if not {"password", "is_down"} & start.keys():
                await service.works_within(10)
            said = await case(service)
            if service.process.returncode is None:
                check(len(service.net.links) <= 2, f"it holds {len(service.net.links)} connections")
                await service.stops()
        print(f"ok      {case.__name__}  {said or ''}", flush=True)
        return True
    except Failed as failure:
        print(f"FAILED  {case.__name__}: {failure}", flush=True)
        return False


def main(cases):
    if len(sys.argv) < 3 or sys.argv[2] not in ["0-9-1", "1.0"]:
        sys.exit(sys.modules["__main__"].__doc__)
    program, protocol, part = (*sys.argv[1:], "")[:3]
    check(os.access(program, os.X_OK), f"there is no program {program}")

    only_rabbitmq = [] if IS_RABBITMQ else ["token", "virtual_host", "queue_is_deleted"]
    cases = [case for case in cases if part in case.__name__ and not any(word in case.__name__ for word in only_rabbitmq)]

    async def run():
        return await asyncio.gather(*(run_case(case, program, protocol) for case in cases))

    results = asyncio.run(run())
    print(f"{sum(results)} passed, {len(results) - sum(results)} failed")
    sys.exit(not (results and all(results)))
