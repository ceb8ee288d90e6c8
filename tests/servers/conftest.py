import pytest

from tests.support.programs import alertmanager_at, free_port, need, serving


@pytest.fixture(scope="module")
def alertmanager(tmp_path_factory):
    with alertmanager_at(tmp_path_factory.mktemp("alertmanager")) as url:
        yield url


@pytest.fixture(params=["deletes", "keeps"])
def registry(request, tmp_path):
    program, port = need("docker-registry", "docker-registry"), free_port()
    (tmp_path / "config.yml").write_text(
        f"version: 0.1\nhttp: {{addr: '127.0.0.1:{port}'}}\n"
        f"storage: {{filesystem: {{rootdirectory: {tmp_path}/data}}, delete: {{enabled: {request.param == 'deletes'}}}}}\n"
    )
    with serving([program, "serve", "config.yml"], port, tmp_path):
        yield f"http://127.0.0.1:{port}", request.param == "deletes"
