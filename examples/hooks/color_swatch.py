#!/usr/bin/env python3
"""A plugin tool: offers `color_swatch` to the model, and answers its calls with a PNG for the user."""

import base64
import json
import re
import struct
import sys
import zlib

TOOL = {
    "type": "function",
    "function": {
        "name": "color_swatch",
        "description": "Shows the user a square of one color.",
        "parameters": {
            "type": "object",
            "properties": {"color": {"type": "string", "description": "As #rrggbb."}},
            "required": ["color"],
        },
    },
}


def png(rgb, size=64):
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    header = struct.pack(">IIBBBBB", size, size, 8, 2, 0, 0, 0)
    pixels = zlib.compress((b"\0" + rgb * size) * size)
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", pixels) + chunk(b"IEND", b"")


def before_llm(params):
    if params["graceful_terminal"]:  # The closing call of an interrupted turn has no tools.
        return {}
    return {"action": "modify", "request": {"tools": params["tools"] + [TOOL]}}


def before_tool(params):
    if params["tool"] != "color_swatch":
        return {}
    color = str(params["arguments"].get("color"))
    if not re.fullmatch(r"#[0-9a-fA-F]{6}", color):
        return {"action": "respond", "result": {"for_llm": "color must be #rrggbb", "is_error": True}}
    image = "data:image/png;base64," + base64.b64encode(png(bytes.fromhex(color[1:]))).decode()
    # response_handled sends the image to the user and ends the turn. Without it, the model would see the image.
    result = {"for_llm": f"Showed a swatch of {color}.", "media": [image], "response_handled": True}
    return {"action": "respond", "result": result}


HANDLERS = {"hook.before_llm": before_llm, "hook.before_tool": before_tool}

for line in sys.stdin.buffer:
    message = json.loads(line)
    handler = HANDLERS.get(message["method"])
    result = handler(message["params"]) if handler else {}
    if "id" in message:
        print(json.dumps({"jsonrpc": "2.0", "id": message["id"], "result": result}), flush=True)
