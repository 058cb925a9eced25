#!/usr/bin/env python3
"""A persistent handler: one job a line on stdin, one answer a line on stdout."""

import json
import sys


def perform(text: str) -> None:
    print(f"worked: counted {len(text.split())} words", file=sys.stderr)


for line in sys.stdin.buffer:
    job = json.loads(line)
    try:
        perform(*job["args"])
        answer = {"ok": True}
    except Exception as error:
        answer = {"error": str(error), "error_class": type(error).__name__}
    print(json.dumps({"jid": job.get("jid"), **answer}), flush=True)
