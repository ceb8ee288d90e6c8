import json
from pathlib import Path

from monitor.formats import load_contract

INPUTS = Path(__file__).with_name("inputs")
FORM = {"Content-Type": "application/x-www-form-urlencoded"}
MULTIPART = {"Content-Type": "multipart/form-data; boundary=X"}


def case(name):
    return load_contract(INPUTS / name)


def typed(content_type):
    return {"Content-Type": content_type}


def multipart(*parts):
    """Each is its disposition after `name=`, its content, and perhaps its type."""
    body = b""
    for disposition, content, *content_type in parts:
        head = [
            f"Content-Disposition: form-data; name={disposition}",
            *(f"Content-Type: {each}" for each in content_type),
        ]
        body += b"--X\r\n%b\r\n\r\n%b\r\n" % ("\r\n".join(head).encode(), content)
    return {"headers": MULTIPART, "body": body + b"--X--\r\n"}


def form(text):
    return {"headers": FORM, "body": text.encode()}


def api(operation, path="/a", method="put", version="3.0.3", **top):
    return json.dumps({"openapi": version, "paths": {path: {method: operation}}, **top}, indent=1)


def taking(schema, media_type="application/json", encoding=None, **top):
    content = {media_type: {"schema": schema, **({"encoding": encoding} if encoding else {})}}
    return api({"requestBody": {"content": content}}, **top)


def outcome(result):
    """`pass`, the reasons for doubt, or each fault as its keyword and pointer."""
    faults = [
        f"{entry['keyword']} {entry['pointer']}"
        for each in result.report.violations
        for entry in each.context["accept"]
    ]
    return ", ".join(sorted(faults) or sorted(result.reasons)) or ("pass" if result.passed else "not counted")
