import pytest
import yaml

from monitor.formats import load_contract
from monitor.formats.converting import convert_file
from monitor.model.outline import outline
from tests.support import CONTRACTS, ROOT
from tests.support.programs import cli
from tests.support.transcript import judge

DOOR = """
[*] --> shut : PUT /doors/{id}
shut : [GET(/doors/{id}).body.angle == 0]
ajar : [GET(/doors/{id}).body.angle > 0]
shut --> ajar : POST /doors/{id}/push [request.body.force > 1]
ajar --> [*] : DELETE /doors/{id}
"""
XMI = """<uml:Model xmlns:xmi="http://www.omg.org/spec/XMI/20131001" xmlns:uml="http://www.eclipse.org/uml2/5.0.0/UML">
  <packagedElement xmi:type="uml:Class" xmi:id="doors" name="doors">
    <ownedAttribute xmi:id="role" name="{id}" type="door" association="a"/>
  </packagedElement>
  <packagedElement xmi:type="uml:Class" xmi:id="door" name="door"/>
  <packagedElement xmi:type="uml:Association" xmi:id="a" memberEnd="role"/>
  <packagedElement xmi:type="uml:CallEvent" xmi:id="push" name="POST /doors/{id}/push"/>
  <packagedElement xmi:type="uml:TimeEvent" xmi:id="late" isRelative="true"><when><expr value="30s"/></when></packagedElement>
  <packagedElement xmi:type="uml:ProtocolStateMachine" xmi:id="m" name="door">
    <region>
      <subvertex xmi:type="uml:State" xmi:id="shut" name="shut">
        <stateInvariant><specification><body>door.angle == 0</body></specification></stateInvariant>
      </subvertex>
      <subvertex xmi:type="uml:State" xmi:id="ajar" name="ajar">
        <stateInvariant><specification><body>door.angle > 0</body></specification></stateInvariant>
      </subvertex>
      <transition xmi:type="uml:ProtocolTransition" xmi:id="t" source="shut" target="ajar" preCondition="g">
        <ownedRule xmi:id="g"><specification body="request.body.force > 1"/></ownedRule>
        <trigger event="push"/>
        <ownedComment body="Requirement 1.1: A hard push opens it."/>
      </transition>
      <transition source="ajar" target="shut"><trigger event="late"/></transition>
    </region>
  </packagedElement>
</uml:Model>"""
NOTATIONS = {
    "plantuml": f"@startuml{DOOR}@enduml",
    "mermaid": f"stateDiagram-v2{DOOR}",
    "markdown": f"# Doors\n\nProse: first.\n\n```mermaid\nstateDiagram-v2{DOOR}```\n",
    "xmi": XMI,
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("notation", NOTATIONS)
def test_a_drawing_with_triggers_and_invariants_runs_as_it_is(load, notation, encoding):
    contract = load(NOTATIONS[notation].replace("\n", "\r\n").encode(encoding))

    def push(before, after, force):
        worlds = ({"/doors/1": {"angle": angle}} for angle in (before, after))
        return judge(contract, "POST /doors/1/push", *worlds, body={"force": force}, mode="block")

    assert push(0, 9, 2).passed and not contract.warnings
    assert [push(*each).kinds for each in [(0, 0, 2), (9, 9, 2), (0, 9, 1)]] == [
        ["postcondition"],
        *[["precondition"]] * 2,
    ]


def test_xmi_carries_requirements_time_and_paths(write):
    written = yaml.safe_load(convert_file(write(XMI), "yaml").text)
    push, close = written["machines"]["door"]["transitions"]
    assert (written["requirements"], push["requirement"]) == ({"1.1": "A hard push opens it."}, "1.1")
    assert (close["after"], written["resources"]["door"]) == ("30s", "/doors/{id}")


@pytest.mark.parametrize("notation", ["mermaid", "plantuml", "yaml"])
@pytest.mark.parametrize(
    "path", [*sorted(CONTRACTS.glob("*.yaml")), *sorted(ROOT.glob("tests/engine/*.yaml"))], ids=lambda path: path.name
)
def test_what_is_written_reads_back_the_same(write, path, notation):
    again = write(convert_file(path, notation).text, path.name)
    assert outline(load_contract(again)).operations == outline(load_contract(path)).operations


def test_forks_joins_and_choices_dissolve_into_transitions(write):
    drawing = """
        @startuml
        state split <<fork>>
        state meet <<join>>
        state pick <<choice>>
        state busy {
          state left
          --
          state right
        }
        idle --> split : go
        split --> left
        split --> right
        left --> meet
        right --> meet
        meet --> pick : stop
        pick --> idle
        pick --> done
        @enduml
    """
    (machine,) = yaml.safe_load(convert_file(write(drawing), "yaml").text)["machines"].values()
    both = {"all": ["left", "right"]}
    assert [(t["from"], t["to"]) for t in machine["transitions"]] == [("idle", both), (both, ["idle", "done"])]


def test_a_plain_drawing_becomes_a_skeleton_that_run_refuses(write):
    path = write("stateDiagram-v2\n[*] --> Idle\nIdle --> Busy : start / beep()\n", "plain.mmd")
    converted = cli("convert", path, "--to", "yaml")
    assert converted.returncode == 0
    assert all(said in converted.stderr for said in ("how GETs show `Idle`", "path of `start`", "`beep()` is left out"))
    for file in path, write(converted.stdout):
        refused = cli("run", file, "--upstream", "http://127.0.0.1:9")
        assert refused.returncode != 0 and "skeleton" in refused.stderr


def test_completion_and_internal_transitions(write):
    drawing = "@startuml\nstate Work {\na --> b : go\nb --> [*]\n}\nWork --> Done\na : POST /hold [request.body.s > 0]\n@enduml"
    (machine,) = yaml.safe_load(convert_file(write(drawing), "yaml").text)["machines"].values()
    assert [(t["from"], t["to"]) for t in machine["transitions"]] == [("a", "b"), ("b", "Done"), ("a", "a")]


def test_a_change_event_is_a_guarded_move(write):
    event = 'uml:ChangeEvent" xmi:id="late"><changeExpression body="door.angle > 90"/><when>'
    contract = load_contract(write(XMI.replace('uml:TimeEvent" xmi:id="late" isRelative="true"><when>', event)))
    move = contract.machines[0].transitions[1]
    assert move.route is None and [str(clause.expression) for clause in move.requires] == ["door.angle > 90"]
