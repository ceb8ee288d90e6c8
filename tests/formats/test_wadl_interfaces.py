import pytest

from monitor.formats import load_contract
from monitor.model.outline import outline
from tests.support.transcript import judge

MAIN = """<!DOCTYPE application [<!ENTITY % common SYSTEM "common.ent"> %common;]>
<application xmlns="NAMESPACE">
  <resources base="http://shop.example/v1/">
    <resource path="items/{id: [0-9]+}" type="types.wadl#item">
      <param name="colour" style="matrix"><option value="red"/></param>
      <method href="#nowhere"/>
      <method href="#find"/>
    </resource>
  </resources>
  <method name="GET" id="find">
    <request>&limit;<param name="v" style="query" fixed="2"/></request>
    <response status="200 404"/>
  </method>
</application>"""


@pytest.fixture(
    params=["http://wadl.dev.java.net/2009/02", "http://research.sun.com/wadl/2006/10", "http://research.sun.com/wadl"]
)
def contract(write, request):
    write("""<!ENTITY limit '<param name="limit" style="query" type="xsd:int" required="true"/>'>""", "common.ent")
    write('<application><resource_type id="item"><method name="DELETE"/></resource_type></application>', "types.wadl")
    return load_contract(write(MAIN.replace("NAMESPACE", request.param), "main.wadl"))


def test_references_are_followed_and_a_dangling_one_is_a_warning(contract):
    assert sorted(op.method for op in outline(contract).operations) == ["DELETE", "GET"]
    assert [(warning.code, warning.place.line) for warning in contract.warnings] == [("dangling", 6)]


@pytest.mark.parametrize(
    ("target", "status", "blamed"),
    [
        ("1;colour=red?limit=5&v=2", 404, []),
        ("1", 200, ["client"]),
        ("1?limit=many", 200, ["client"]),
        ("1?limit=5&v=3", 200, ["client"]),
        ("1;colour=blue?limit=5", 200, ["client"]),
        ("1?limit=5", 201, ["provider"]),
    ],
)
def test_parameters_and_statuses_are_checked(contract, target, status, blamed):
    result = judge(contract, f"GET /v1/items/{target}", status=status)
    assert [str(violation.blame) for violation in result.report.violations] == blamed
