import hashlib
import json
import random

from tests.support import CONTRACTS
from tests.testing.running import report, run, skipped

MANIFEST = "application/vnd.oci.image.manifest.v1+json"
REPOSITORY = "/v2/team/tools/app"


async def push_blob(running, content):
    digest = f"sha256:{hashlib.sha256(content).hexdigest()}"
    location = (await running.call(f"POST {REPOSITORY}/blobs/uploads/")).headers["Location"]
    assert location.startswith(running.url)  # the registry builds it from the Host, which is the client's
    assert (await running.call(f"PUT {location.removeprefix(running.url)}&digest={digest}", data=content)).status == 201
    return {"digest": digest, "size": len(content)}


async def test_an_image_is_pushed_pulled_and_deleted_in_strict_mode(monitor, registry):
    url, deletes = registry
    running = await monitor(CONTRACTS / "docker-registry.yaml", url, "--mode", "strict")
    content = random.Random(1).randbytes(1_040_000) * 3
    layer = await push_blob(running, content) | {"mediaType": "application/vnd.oci.image.layer.v1.tar"}
    config = await push_blob(running, b"{}") | {"mediaType": "application/vnd.oci.image.config.v1+json"}
    manifest = json.dumps({"schemaVersion": 2, "mediaType": MANIFEST, "config": config, "layers": [layer]})
    pushed = await running.call(f"PUT {REPOSITORY}/manifests/v1", headers={"Content-Type": MANIFEST}, data=manifest)
    assert pushed.status == 201
    assert (await running.call(f"GET {REPOSITORY}/tags/list")).json["tags"] == ["v1"]
    assert (await running.call(f"GET {REPOSITORY}/blobs/{layer['digest']}")).content == content
    for target in (f"manifests/{pushed.headers['Docker-Content-Digest']}", f"blobs/{layer['digest']}"):
        assert (await running.call(f"DELETE {REPOSITORY}/{target}")).status == (202 if deletes else 405)
    assert await running.found() == [] and not await running.reasons()
    assert await running.metric("contract_checks_total", kind="postcondition", verdict="pass") == 8

    refused = await running.call(f"DELETE {REPOSITORY}/blobs/sha256:{'0' * 64}")
    assert (refused.status, refused.json["requirements"], refused.json["state"]) == (404, ["blob-deleted"], ["absent"])


async def test_the_test_command_pushes_and_deletes_an_image_of_its_own(registry):
    url, deletes = registry
    record = await run(CONTRACTS / "docker-registry.yaml", url, cleans_up=True)
    assert not record.failures and not skipped(record, "operations"), report(record)
    # The registry's configuration decides which of the two can fire.
    assert skipped(record, "transitions").keys() == {"keep_blob" if deletes else "delete_blob"}, report(record)
    assert not skipped(record, "requirements")
