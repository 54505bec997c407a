"""URL ADDRESS: sends messages with Qpid Proton, small and large, and checks that they come back."""
import sys
import uuid

from proton import Message
from proton.utils import BlockingConnection

url, address = sys.argv[1:]
mark = uuid.uuid4().hex
bodies = [f"{mark} {n} " + "x" * (n % 10 == 0) * 300_000 for n in range(50)]

connection = BlockingConnection(url, timeout=30, allow_insecure_mechs=True)
sender = connection.create_sender(address)
for body in bodies:
    sender.send(Message(body=body))

receiver, received = connection.create_receiver(address), []
while len(received) < len(bodies):
    body = receiver.receive().body
    receiver.accept()
    if body.startswith(mark):
        received.append(body)
connection.close()
sys.exit(None if received == bodies else "the messages came back changed or out of order")
