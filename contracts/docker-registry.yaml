# Blobs, manifests and tags in the Docker registry (CNCF Distribution). Tested against 2.8.
#
#   contract-monitor run contracts/docker-registry.yaml --upstream http://127.0.0.1:5000
format: 1
name: docker-registry
base_path: /v2

requirements:
  upload-opened: An upload that was opened can be looked up.
  blob-stored: A finished upload can be pulled by its digest.
  blob-deleted: Only a stored blob is deleted, and it is then gone.
  manifest-stored: A pushed manifest can be pulled, and its tag is listed.
  manifest-deleted: Only a stored manifest is deleted, and it is then gone.
  tags: A page of tags names its repository, and no tag twice.

resources:
  blob:
    path: /{name:.+}/blobs/{digest}
    method: HEAD  # a layer can be gigabytes
  manifest:
    path: /{name:.+}/manifests/{reference}
    method: HEAD
    headers:
      Accept: >-
        application/vnd.oci.image.manifest.v1+json, application/vnd.oci.image.index.v1+json,
        application/vnd.docker.distribution.manifest.v2+json,
        application/vnd.docker.distribution.manifest.list.v2+json
  session: /{name:.+}/blobs/uploads/{upload}?_state={state}
  tags: /{name:.+}/tags/list

machines:
  blob:
    key: [name, digest]
    states:
      absent: {invariant: not exists(blob), final: true}
      stored: exists(blob)
    transitions:
      - name: delete_blob
        trigger: DELETE /{name:.+}/blobs/{digest}
        from: stored
        to: absent
        status: 202
        requirement: blob-deleted

      # A registry may have deletion switched off.
      - name: keep_blob
        trigger: DELETE /{name:.+}/blobs/{digest}
        from: stored
        to: stored
        status: 405
        requirement: blob-deleted

operations:
  - name: open_upload
    request: POST /{name:.+}/blobs/uploads/
    when: size(request.query) == 0  # with a query, it may mount or finish a blob at once
    status: 202
    ensures: exists(session)
    requirement: upload-opened
    example:
      path:
        name: contract-test/${fresh}

  - name: finish_upload
    request: PUT /{name:.+}/blobs/uploads/{upload}
    bind: {digest: request.query.digest}
    status: 201
    ensures: exists(blob) and header(blob, "Docker-Content-Digest") == digest
    requirement: blob-stored
    example:
      query:
        _state: ${state}
        digest: sha256:${sha256(fresh)}
      headers: {Content-Type: application/octet-stream}
      body: ${fresh}

  - name: push_manifest
    request: PUT /{name:.+}/manifests/{reference}
    status: 201
    ensures:
      - header(manifest, "Docker-Content-Digest") == response.headers["Docker-Content-Digest"]
      - reference.contains(":") or reference in tags.tags
    requirement: manifest-stored
    example:
      headers: {Content-Type: application/vnd.oci.image.manifest.v1+json}
      body:
        schemaVersion: 2
        config: {mediaType: application/vnd.oci.image.config.v1+json, digest: "${digest}", size: 16}
        layers: []

  - name: delete_manifest
    request: DELETE /{name:.+}/manifests/{reference}
    requires: exists(manifest)
    status: [202, 405]
    ensures: response.status == 202 implies not exists(manifest)
    requirement: manifest-deleted
    example:
      path:
        reference: ${header(manifest, "Docker-Content-Digest")}  # it deletes by digest, and not by tag

  - name: list_tags
    request: GET /{name:.+}/tags/list
    ensures: response.body.name == name and (response.body.tags == null or unique(response.body.tags))
    requirement: tags
