"""An integration with no dependencies: python3 examples/integrations/ask.py "list the files"

Krill needs one subscribe and one publish. They are spelled out here in NATS's text protocol;
a real integration would use nats-py, which also reconnects and speaks TLS.
"""

import json
import os
import socket
import sys
import uuid
from urllib.parse import unquote, urlparse

CHANNEL = "web"

url = urlparse(os.environ.get("KRILL_NATS_URL") or "nats://127.0.0.1:4222")
nats = socket.create_connection((url.hostname, url.port or 4222)).makefile("rwb")


def send(*lines):
    nats.write("".join(f"{line}\r\n" for line in lines).encode())
    nats.flush()


def received():
    for line in nats:
        if line.startswith(b"PING"):
            send("PONG")
        elif line.startswith(b"-ERR"):
            sys.exit(f"NATS refused: {line.decode().strip()}")
        elif line.startswith(b"MSG"):
            yield json.loads(nats.read(int(line.split()[-1])))
    sys.exit("NATS closed the connection.")


login = {"user": unquote(url.username or ""), "pass": unquote(url.password or "")}
message_id = str(uuid.uuid4())
body = json.dumps({"chat_id": "example", "message_id": message_id, "content": " ".join(sys.argv[1:]) or "Hello"})

send(f"CONNECT {json.dumps({'verbose': False, **login})}", f"SUB krill.outbound.{CHANNEL} 1")
send(f"PUB krill.inbound.{CHANNEL} {len(body)}", body)

for outbound in received():
    if message_id not in outbound["in_reply_to"]:
        continue
    if outbound["kind"] == "error":
        sys.exit(f"{outbound['code']}: {outbound['content']}")
    print(outbound["content"])
    if outbound["final"]:
        break
