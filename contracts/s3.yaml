# Objects and multipart uploads in S3, with path-style addresses, as moto serves them.
# Probes carry the caller's signature, which moto does not verify. A store that does needs `probes.headers`.
# moto hashes parts without a lock, so a probe during parallel uploads may, rarely, make it answer InvalidPart.
format: 1
name: s3
paths: exact

requirements:
  stored: An object that was put can be read, and one that was deleted cannot.
  multipart: An upload takes parts until it is completed or aborted, and none after that.

resources:
  object:
    path: /{bucket}/{key:.+}
    method: HEAD
  upload: /{bucket}/{key:.+}?uploadId={upload_id}

# Only the calls on an upload have a precondition, so one error code serves.
refusal:
  body: <Error><Code>NoSuchUpload</Code><Message>${detail}</Message><RequestId>${id}</RequestId></Error>

machines:
  upload:
    states:
      open: exists(upload)
      ended: {invariant: not exists(upload), final: true}
    transitions:
      - name: begin
        trigger: POST /{bucket}/{key:.+}?uploads
        bind: {upload_id: response.body.UploadId}
        to: open
        requirement: multipart
      - name: complete
        trigger: POST /{bucket}/{key:.+}?uploadId={upload_id}
        from: open
        to: ended
        idempotent: true
        ensures: header(object, "ETag") == response.body.ETag
        requirement: multipart
        example:
          headers: {Content-Type: application/xml}
          body: >-
            <CompleteMultipartUpload>
            <Part><PartNumber>1</PartNumber><ETag>${upload.Part.ETag}</ETag></Part>
            </CompleteMultipartUpload>
      - name: abort
        trigger: DELETE /{bucket}/{key:.+}?uploadId={upload_id}
        from: open
        to: ended
        requirement: multipart

operations:
  - name: put_part
    request: PUT /{bucket}/{key:.+}?uploadId={upload_id}&partNumber
    requires: {check: in_state(open), otherwise: 404}
    ensures: upload.Part.exists(part, part.PartNumber == request.query.partNumber)
    reentrant: true  # clients send parts side by side
    requirement: multipart
    example:
      query: {partNumber: 1}
      headers: {Content-Type: text/plain}
      body: a part

  # With a query such as ?tagging or ?versionId, these two are other calls.
  - name: put_object
    request: PUT /{bucket}/{key:.+}
    when: size(request.query) == 0 and not has(request.headers["x-amz-copy-source"])
    ensures: header(object, "ETag") == response.headers.etag
    requirement: stored
    example:
      headers: {Content-Type: text/plain}
      body: an object
  - name: delete_object
    request: DELETE /{bucket}/{key:.+}
    when: size(request.query) == 0
    ensures: not exists(object)
    requirement: stored
