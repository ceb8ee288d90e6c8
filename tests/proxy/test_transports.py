"""TLS on either side, and a Unix socket."""

import ssl
import tempfile

import pytest
import trustme

from tests.support.raw import request

PROBED = "resources: {state: /state}\noperations: {request: PUT /x, requires: exists(state)}"


@pytest.fixture
def authority(tmp_path):
    ca = trustme.CA()
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    ca.path = tmp_path / "ca.pem"

    def issue(*names, **options):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.pem"
        ca.issue_cert(*names, **options).private_key_and_cert_chain_pem.write_to_path(path)
        return path

    ca.issue = issue
    return ca


def client_context(authority, certificate=None):
    context = ssl.create_default_context(cafile=authority.path)
    if certificate:
        context.load_cert_chain(certificate)
    return context


async def test_the_listener_speaks_tls(monitor, raw_service, connect, authority):
    service = await raw_service()
    running = await monitor(PROBED, service, "--tls-cert", authority.issue("127.0.0.1"))
    client = await connect(running, ssl=client_context(authority))
    assert (await client.ask(request(b"PUT /x", body=b"x" * 2_000_000))).status == 200
    assert {raw.get(b"x-forwarded-proto") for raw in service.requests + service.probes} == {b"https"}


@pytest.mark.parametrize(
    ("left_out", "status", "cause"),
    [
        (None, 200, ""),
        ("--upstream-ca", 502, "not trusted"),
        ("--upstream-server-name", 502, "not trusted"),
        ("--upstream-cert", 502, ""),
    ],
)
async def test_the_upstream_is_verified_and_shown_a_certificate(
    monitor, raw_service, authority, left_out, status, cause
):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=authority.path)
    context.load_cert_chain(authority.issue("shop.test"))
    context.verify_mode = ssl.CERT_REQUIRED
    service = await raw_service(ssl=context)
    flags = {
        "--upstream-ca": authority.path,
        "--upstream-server-name": "shop.test",
        "--upstream-cert": authority.issue("monitor.test"),
    }
    running = await monitor(
        PROBED,
        f"https://127.0.0.1:{service.port}",
        *(word for pair in flags.items() if pair[0] != left_out for word in pair),
    )
    answer = await running.call("PUT /x")
    assert answer.status == status and cause in answer.content.decode()
    assert len(service.requests) == len(service.probes) == (status == 200)


async def test_the_upstream_may_be_a_unix_socket(monitor, raw_service):
    with tempfile.TemporaryDirectory() as directory:  # a socket's path must be short
        service = await raw_service(path=f"{directory}/s")
        running = await monitor(PROBED, f"unix:{directory}/s:/v1")
        assert (await running.call("PUT /x")).status == 200
    assert [raw.target for raw in service.probes + service.requests] == [b"/v1/state", b"/v1/x"]


@pytest.mark.parametrize(("name", "status"), [("payments", 200), ("guest", 403), (None, 401)])
async def test_an_actor_may_come_from_a_client_certificate(monitor, raw_service, connect, authority, name, status):
    contract = """
        actors: {certificate: cn}
        operations: {request: PUT /x, actor: payments, requires: '"pay.test" in claims.dns'}
    """
    flags = "--tls-cert", authority.issue("127.0.0.1"), "--tls-client-ca", authority.path, "--mode", "block"
    running = await monitor(contract, await raw_service(), *flags)
    client = await connect(
        running, ssl=client_context(authority, name and authority.issue("pay.test", common_name=name))
    )
    assert (await client.ask(request(b"PUT /x"))).status == status
