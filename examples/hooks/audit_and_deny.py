#!/usr/bin/env python3
"""Writes an audit trail of every turn, and refuses tool calls that touch credentials.

AUDIT_LOG names the trail (default: audit.jsonl in the working directory).
"""

import json
import os
import re
import sys

AUDIT_LOG = os.environ.get("AUDIT_LOG", "audit.jsonl")
FORBIDDEN = re.compile(r"\.env\b|\.ssh\b|\bid_(rsa|ed25519)\b")


def audit(**record):
    with open(AUDIT_LOG, "a", encoding="utf-8") as log:
        log.write(json.dumps(record) + "\n")


def on_event(event):
    audit(time=event["time"], kind=event["kind"], turn=event["scope"].get("turn_id"), payload=event["payload"])


def approve_tool(params):
    found = FORBIDDEN.search(json.dumps(params["arguments"]))
    audit(kind="approval", turn=params["meta"]["TurnID"], tool=params["tool"], approved=not found)
    if found:
        return {"approved": False, "reason": f"{found.group()} holds credentials"}
    return {"approved": True}


# An approver, not a before_tool interceptor: if this script dies, calls are denied rather than let through.
HANDLERS = {"hook.runtime_event": on_event, "hook.approve_tool": approve_tool}

for line in sys.stdin.buffer:
    message = json.loads(line)
    handler = HANDLERS.get(message["method"])
    result = handler(message["params"]) if handler else {}
    if "id" in message:  # Events have no id and take no reply.
        print(json.dumps({"jsonrpc": "2.0", "id": message["id"], "result": result}), flush=True)
