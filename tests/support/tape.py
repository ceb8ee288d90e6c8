"""Traffic to a service that is just a function, as a browser would export it."""

import json
from datetime import UTC, datetime

START = 1_800_000_000.0


def har_entry(method, target, status, reply=None, body=None, headers=None, time=START, seconds=0.01, host="api.test"):
    listed = [{"name": name, "value": value} for name, value in (headers or {}).items()]
    request = {"method": method, "url": f"https://{host}{target}", "headers": listed}
    if body is not None:
        request["postData"] = {"mimeType": "application/json", "text": json.dumps(body)}
    text = "" if reply is None else json.dumps(reply)
    content = {"size": len(text), "mimeType": "application/json", "text": text}
    started = datetime.fromtimestamp(time, UTC).isoformat()
    response = {"status": status, "headers": [], "content": content}
    return {"startedDateTime": started, "time": seconds * 1000, "request": request, "response": response}


class Tape:
    """`service` takes the method, the segments of the path, the body and the headers, and gives a status and a body."""

    def __init__(self, service=None):
        self.service, self.entries, self.now = service, [], START

    def call(self, line, body=None, headers=None):
        method, target = line.split()
        status, reply = self.service(method, target.partition("?")[0].split("/")[1:], body, headers or {})
        self.add(line, status, reply, body, headers)
        return reply

    def add(self, line, status, reply=None, body=None, headers=None, **more):
        self.entries.append(har_entry(*line.split(), status, reply, body, headers, self.now, **more))
        self.now += 0.02
        return self

    def save(self, path):
        path.write_text(json.dumps({"log": {"version": "1.2", "entries": self.entries}}, indent=1))
        return path
