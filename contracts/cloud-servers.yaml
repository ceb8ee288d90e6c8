# Axioms of a list of cloud servers, after section III of the paper by Liu, Zhu and Bayley.
# Requests are signed with the secret in CLOUD_SECRET, which the monitor needs too.
#
# Where it differs from the paper:
# - The key, time and signature travel in headers, not in the query. There is no `v` and no `format`.
# - The paper signs with MD5. SHA-256 is accepted too. There is one secret, and not one for each key.
# - The only filter is `type`, and of the summary only `pages` is kept. The paper's `num_items` is `size`.
# - The paper's pages count from 0, yet it calls page `numpages` the last. Here the last is `pages - 1`.
# - The paper says that a filtered list has nothing else. Here it must also be complete.
# - The paper gives axioms only for listing and adding. The one for deleting follows their pattern.
format: 1
name: cloud-servers

requirements:
  unique: No two servers have one id.
  filter: A list by type has all the servers of that type, and no others.
  page-count: The number of pages is that of the servers over the page size, rounded up.
  slice: A page is the same stretch of the whole list.
  full: Every page before the last is full, and none is fuller.
  paging: Neither the page size nor the page number is negative. A size of 0 asks for the whole list.
  read-only: Reading changes nothing.
  added: A new server joins the list, and the others stay.
  deleted: A deleted server leaves the list, and the others stay.
  signed: A call without a key, or with a missing or bad signature, gets a 403.
  fresh: A call that was signed over ten minutes from now gets a 403.

probes:
  forward_headers: [X-Key, X-Time, X-Signature]

resources:
  servers: {path: /servers, select: list}

operations:
  - name: list
    request: GET /servers
    requires:
      - &signed
        check: >-
          has(request.headers["X-Key"]) and has(request.headers["X-Signature"]) and
          let(text, request.headers["X-Key"] + env("CLOUD_SECRET") + request.headers["X-Time"],
            request.headers["X-Signature"] in [md5(text), sha256(text)])
        otherwise: 403
        requirement: signed
      - &fresh
        check: abs(now - time(request.headers["X-Time"])) <= 10m
        otherwise: 403
        requirement: fresh
      - check: >-
          let(length, int(default(request.query.size, 0)),
            length == 0 or length > 0 and int(default(request.query.page, 0)) >= 0)
        requirement: paging
    ensures:
      - check: unique(response.body.list.map(s, s.id))
        requirement: unique
      - check: servers == old(servers)
        requirement: read-only
      - check: >-
          has(request.query.type) implies
          let(wanted, servers.filter(s, s.type == request.query.type),
            int(request.query.size) > 0 ? response.body.list.all(s, s in wanted) : response.body.list == wanted)
        requirement: filter
      - check: >-
          int(request.query.size) > 0 implies
          let(total, size(servers.filter(s, s.type == default(request.query.type, s.type))),
            response.body.pages == ceil(total / int(request.query.size)))
        requirement: page-count
      - check: >-
          let(wanted, servers.filter(s, s.type == default(request.query.type, s.type)),
          let(length, int(default(request.query.size, 0)),
          let(first, length * int(default(request.query.page, 0)),
            response.body.list == (length > 0 ? slice(wanted, first, first + length) : wanted))))
        requirement: slice
      - check: >-
          int(request.query.size) > 0 implies
          (int(default(request.query.page, 0)) < response.body.pages - 1
            ? size(response.body.list) == int(request.query.size)
            : size(response.body.list) <= int(request.query.size))
        requirement: full

  - name: add
    request: POST /servers
    requires: [*signed, *fresh]
    requirement: added
    ensures:
      - servers.exists(s, s.id == response.body.id and s.type == request.body.type)
      - servers.filter(s, s.id != response.body.id) == old(servers)

  - name: delete
    request: DELETE /servers/{id}
    requires: [*signed, *fresh]
    requirement: deleted
    ensures: servers == old(servers).filter(s, s.id != id)
