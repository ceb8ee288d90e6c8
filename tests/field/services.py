"""Four services that others wrote, each with its official client. All run in the environment of `make field`."""

import contextlib
import json
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

from tests.support import CONTRACTS, ROOT
from tests.support.programs import free_port, serving

BIN = ROOT / ".field/bin"
PROGRAMS = Path(__file__).with_name("programs")
# None of them may reach beyond loopback.
OFFLINE = {
    "AWS_ACCESS_KEY_ID": "test",
    "AWS_SECRET_ACCESS_KEY": "test",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "DO_NOT_TRACK": "true",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "NO_PROXY": "127.0.0.1",
    "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
    "PYTHONDONTWRITEBYTECODE": "1",
}


@dataclass(frozen=True)
class Subject:
    contract: Path
    server: str
    """A command in BIN, in which PORT and PROGRAMS are filled in."""
    client: str


SUBJECTS = {
    "django": Subject(
        CONTRACTS / "django-orders.yaml",
        "gunicorn django_orders --pythonpath PROGRAMS --bind 127.0.0.1:PORT --threads 8",
        "django_client.py",
    ),
    "mlflow": Subject(
        CONTRACTS / "mlflow.yaml",
        "mlflow server --host 127.0.0.1 --port PORT --workers 1 --backend-store-uri sqlite:///mlflow.db",
        "mlflow_client.py",
    ),
    "s3": Subject(CONTRACTS / "s3.yaml", "python PROGRAMS/serve_moto.py PORT", "s3_client.py"),
    "stripe": Subject(CONTRACTS / "stripe.yaml", "python PROGRAMS/serve_localstripe.py PORT", "stripe_client.py"),
}


@dataclass
class RealService:
    """A server, and the process of its client, which waits to be told what to play."""

    contract: Path
    url: str
    client: subprocess.Popen

    def play(self, story, url, blocks, clients):
        """Returns what went wrong for the clients."""
        return self._ask(story, url, blocks, clients)["errors"]

    def result_of(self, story, url, blocks):
        answer = self._ask(story, url, blocks, clients=1)
        assert not answer["errors"], answer["errors"][0]
        return answer["results"][0]

    def _ask(self, story, url, blocks, clients):
        asked = {"story": story, "url": url, "blocks": blocks, "clients": clients}
        print(json.dumps(asked), file=self.client.stdin, flush=True)
        return json.loads(self.client.stdout.readline())


@contextlib.contextmanager
def started(name, directory, **variables):
    assert BIN.is_dir(), "run these tests with `make field`"
    subject, port, environment = SUBJECTS[name], free_port(), os.environ | OFFLINE | variables
    program, *words = subject.server.split()
    command = [BIN / program, *(word.replace("PORT", str(port)).replace("PROGRAMS", str(PROGRAMS)) for word in words)]
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "env": environment, "cwd": directory}
    with (
        subprocess.Popen([BIN / "python", PROGRAMS / subject.client], **options) as client,
        serving(command, port, directory, environment, seconds=150),
    ):
        try:
            yield RealService(subject.contract, f"http://127.0.0.1:{port}", client)
        finally:
            client.kill()
