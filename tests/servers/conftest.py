import pytest

from tests.support.programs import free_port, need, serving


@pytest.fixture(scope="module")
def alertmanager(tmp_path_factory):
    program, port = need("prometheus-alertmanager", "prometheus-alertmanager"), free_port()
    directory = tmp_path_factory.mktemp("alertmanager")
    (directory / "config.yml").write_text("route: {receiver: nobody}\nreceivers: [{name: nobody}]\n")
    flags = ["--config.file=config.yml", "--storage.path=data", f"--web.listen-address=127.0.0.1:{port}"]
    with serving([program, *flags, "--cluster.listen-address="], port, directory):
        yield f"http://127.0.0.1:{port}"


@pytest.fixture(params=["deletes", "keeps"])
def registry(request, tmp_path):
    program, port = need("docker-registry", "docker-registry"), free_port()
    (tmp_path / "config.yml").write_text(
        f"version: 0.1\nhttp: {{addr: '127.0.0.1:{port}'}}\n"
        f"storage: {{filesystem: {{rootdirectory: {tmp_path}/data}}, delete: {{enabled: {request.param == 'deletes'}}}}}\n"
    )
    with serving([program, "serve", "config.yml"], port, tmp_path):
        yield f"http://127.0.0.1:{port}", request.param == "deletes"
