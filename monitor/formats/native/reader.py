"""The top level of a YAML contract: its name, requirements, probes and resources."""

import re
from dataclasses import replace

from monitor.formats.builder import Builder
from monitor.formats.native.actors import read_actors
from monitor.formats.native.fields import Fields, scalar
from monitor.formats.native.machines import MachineReader, StateIndex
from monitor.formats.native.properties import PROPERTY_KEYS, read_property
from monitor.formats.native.refusal import read_refusal
from monitor.formats.native.rules import OPERATION_KEYS, RuleReader, read_idempotency_key, read_succeeds
from monitor.formats.native.schemas import SCHEMA_KEYS, check_accepted_operations, read_schema_settings
from monitor.formats.native.scope import read_scope
from monitor.formats.openapi.nodes import Node, read_top
from monitor.formats.openapi.reader import Described, OpenApiReader
from monitor.formats.source import Snippet
from monitor.formats.yaml_tree import Mapping, Scalar, Tree
from monitor.language.paths import parse_template
from monitor.language.resolver import RESERVED
from monitor.language.resource import ABSENT, Resource
from monitor.model.checks import MODES
from monitor.model.contract import ENVIRONMENT_REFERENCE, HEADER_NAME, Contract, ProbeSettings
from monitor.model.diagnostics import Diagnostics
from monitor.model.rules import Route, Rule

FORMAT = "1"
TOP_KEYS = (
    *("format", "name", "base_path", "paths", "mode", "requirements", "actors", "probes"),
    *("resources", "machines", "operations", "properties", "partner", "openapi", "succeeds", "may_refuse"),
    *("scope", "idempotency_key", "refusal", "schemas"),
)
PROBE_KEYS = ("timeout", "headers", "forward_headers", "as_caller")
RESOURCE_KEYS = ("path", "method", "headers", "absent", "select")
# With these a probe would get an answer about something other than the resource as it is now.
NOT_FOR_PROBES = re.compile(r"if-.*|range|content-length|transfer-encoding|connection|upgrade|expect|te", re.IGNORECASE)


def read_native(document: Tree | Node, diagnostics: Diagnostics) -> Contract:
    """`document` is a contract's tree, or the root of an OpenAPI file that may hold one under `x-contract`."""
    if not isinstance(document, Mapping | Node):
        hint = "a contract is YAML that starts with `format: 1`, OpenAPI, WADL, SSL, XMI, PlantUML or Mermaid"
        raise diagnostics.fatal("not-a-contract", "this is not a contract", document.place, hint)
    api = document if isinstance(document, Node) else None
    source = document.file.source if isinstance(document, Node) else document.source
    contract = Contract(source.path.stem, document.place)
    builder = Builder(contract, diagnostics)
    top = _top_level(builder, document)
    _read_settings(top)
    described = _read_api(top, api)
    _read_requirements(top)
    contract.actors = read_actors(top)
    contract.scope = read_scope(top)
    contract.probes = _read_probes(top.section("probes", PROBE_KEYS))
    for key, value in top.named("resources"):
        _read_resource(builder, key, value)
        contract.declarations["resource", key.text] = key.place
    contract.succeeds, contract.may_refuse = read_succeeds(top), top.statuses("may_refuse")
    contract.idempotency_key, contract.refusal = read_idempotency_key(top), read_refusal(top)
    states = _read_machines(top)
    _read_operations(top, described, states)
    _add_reads_for_links(contract)
    if not (contract.machines or contract.operations or contract.interfaces or diagnostics.found):
        diagnostics.warn("empty", "the contract checks nothing", document.place, "add `machines` or `operations`")
    return contract


def _top_level(builder: Builder, document: Tree | Node) -> Fields:
    """A contract that is embedded in OpenAPI cannot link another such file."""
    keys = list(TOP_KEYS)
    if isinstance(document, Node):
        embedded = document.get("x-contract")
        tree = embedded.tree if embedded else Mapping(document.file.source, 0)
        keys.remove("openapi")
    else:
        tree = document
    _check_format(tree, builder.diagnostics)
    return Fields(builder, tree, "the contract", keys)


def _read_settings(top: Fields) -> None:
    contract = top.builder.contract
    if name := top.snippet("name"):
        contract.name = name.text or contract.name
        contract.place = name.place
    contract.mode = top.choice("mode", MODES)
    contract.exact_paths = bool(top.choice("paths", {"exact": True, "normalised": False}))
    contract.partner = top.text("partner")
    _read_base_path(top)


def _read_requirements(top: Fields) -> None:
    contract = top.builder.contract
    for key, value in top.named("requirements"):
        text = scalar(top.builder, value, f"requirement {key.text}")
        contract.requirements[key.text] = text.text.strip() if text else ""
        contract.declarations["requirement", key.text] = key.place


def _read_machines(top: Fields) -> StateIndex:
    """With their properties. All states are read first, since an expression may name one of another machine."""
    builder = top.builder
    states = StateIndex()
    readers = {key.text: MachineReader(builder, states, key, value) for key, value in top.named("machines")}
    builder.machine_names += readers
    for reader in readers.values():
        builder.contract.machines.append(reader.finish())
    for item in top.items("properties"):
        read_property(Fields(builder, item, "a property", PROPERTY_KEYS), readers)
    return states


def _read_operations(top: Fields, described: list[Described], states: StateIndex) -> None:
    """Those under `operations`, and then the `x-contract` of each OpenAPI operation."""
    builder = top.builder
    written: list[tuple[Fields, Rule | None]] = []
    for item in top.items("operations"):
        written.append((Fields(builder, item, "an operation", OPERATION_KEYS), None))
    extension_keys = [key for key in OPERATION_KEYS if key != "request"]
    for each in described:
        if each.extension:
            written.append((Fields(builder, each.extension, "`x-contract`", extension_keys), each.rule))
    for fields, rule in written:
        if operation := RuleReader(fields, states.lookup).operation(rule):
            builder.contract.operations.append(operation)


def _add_reads_for_links(contract: Contract) -> None:
    """Links mostly appear in the reply to a GET of the instance, so that GET is an operation even if not written."""
    declared = {rule.route.template.shape for rule in contract.rules() if rule.route and rule.route.method == "GET"}
    for machine in contract.machines:
        if not machine.links:
            continue
        for root in machine.roots:
            if root.shape not in declared:
                contract.operations.append(Rule(name=f"GET {root}", place=machine.place, route=Route("GET", root)))


def _read_api(top: Fields, embedding: Node | None) -> list[Described]:
    """`embedding` is the OpenAPI document that the contract stands in, if any."""
    builder, contract = top.builder, top.builder.contract
    settings = top.section("schemas", SCHEMA_KEYS)
    contract.schemas = read_schema_settings(settings)
    root = embedding or _linked_api(top)
    if root is None:
        if "openapi" not in top:
            top.forbid(["schemas"], "needs an OpenAPI file", "link one with `openapi: FILE`")
        return []
    api = OpenApiReader(root, contract, top.diagnostics)
    base = contract.base_path if "base_path" in top else None
    if embedding and base is None:
        contract.base_path = api.bases()[0]
    described = api.read(base)
    contract.interfaces += [each.rule for each in described]
    builder.described = {each.rule.name: each.rule.route for each in reversed(described) if each.rule.route}
    check_accepted_operations(settings)
    return described


def _linked_api(top: Fields) -> Node | None:
    snippet = top.snippet("openapi")
    source = top.builder.linked_file(snippet) if snippet else None
    if snippet is None or source is None:
        return None
    root = read_top(source, top.diagnostics)
    if not isinstance(root, Node):
        top.diagnostics.error("not-a-contract", "this file is not OpenAPI", snippet.place, "it needs `openapi: 3.x`")
        return None
    return root


def _check_format(tree: Tree, diagnostics: Diagnostics) -> None:
    version = tree.entries["format"][1] if isinstance(tree, Mapping) and "format" in tree.entries else None
    if isinstance(version, Scalar) and version.text != FORMAT:
        hint = f"this release reads `format: {FORMAT}`; a later format needs a later contract-monitor"
        raise diagnostics.fatal("format", f"unknown format `{version.text}`", version.place, hint)
    if version is not None and not isinstance(version, Scalar):
        diagnostics.error("format", "`format` takes a number", version.place, f"write `format: {FORMAT}`")


def _read_base_path(top: Fields) -> None:
    snippet = top.snippet("base_path")
    template = top.builder.attempt(snippet, "path", parse_template) if snippet else None
    if snippet and template and template.query:
        top.diagnostics.error("path", "`base_path` cannot carry a query", snippet.place, "give a path alone")
    elif template:
        top.builder.contract.base_path = str(template).rstrip("/")


def _read_probes(fields: Fields) -> ProbeSettings:
    timeout = fields.seconds("timeout")
    if timeout == 0:
        fields.diagnostics.error("duration", "no probe can answer in no time", fields.key_place("timeout"), "try 1s")
    forwarded = tuple(snippet.text for snippet in fields.snippets("forward_headers") if _header_name(fields, snippet))
    as_caller = "as_caller" not in fields or fields.flag("as_caller")
    return ProbeSettings(timeout or ProbeSettings.timeout, _read_headers(fields), forwarded, as_caller)


def _header_name(fields: Fields, name: Snippet) -> bool:
    if not HEADER_NAME.fullmatch(name.text):
        fields.diagnostics.error(
            "header", f"`{name.text}` is not a header name", name.place, "use letters, digits and -"
        )
    elif NOT_FOR_PROBES.fullmatch(name.text):
        fields.diagnostics.error("header", f"a probe cannot carry `{name.text}`", name.place, "remove it")
    else:
        return True
    return False


def _read_headers(fields: Fields) -> tuple[tuple[str, str], ...]:
    headers = []
    for key, tree in fields.named("headers"):
        value = scalar(fields.builder, tree, f"`{key.text}`")
        if not _header_name(fields, key.snippet) or value is None:
            continue
        # The line may hold a credential, so the diagnostic does not show it.
        place = replace(value.place, text="")
        if not value.text.strip().isprintable():
            fields.diagnostics.error("header", f"`{key.text}` holds a control character", place, "keep it on one line")
        elif "${" in ENVIRONMENT_REFERENCE.sub("", value.text):
            fields.diagnostics.error("header", f"`{key.text}` has a faulty `${{`", place, "write ${env.NAME}")
        headers.append((key.text, value.text.strip()))
    return tuple(headers)


def _read_resource(builder: Builder, key: Scalar, tree: Tree) -> None:
    name = key.text
    if not name.isidentifier() or name in RESERVED:
        hint = f"call it `{name}_resource`" if name in RESERVED else "use letters, digits and _, starting with a letter"
        builder.diagnostics.error("name", f"a resource cannot be named `{name}`", key.place, hint)
    if isinstance(tree, Mapping):
        fields = Fields(builder, tree, f"resource `{name}`", RESOURCE_KEYS)
        fields.require("path", "/orders/{id}")
        path = fields.snippet("path")
    else:
        fields = Fields(builder, Mapping(tree.source, tree.start), name, RESOURCE_KEYS)
        path = scalar(builder, tree, f"resource `{name}`")
    template = builder.template(path) if path else None
    builder.declare(
        Resource(
            name,
            template or parse_template("/"),
            method=fields.choice("method", {"get": "GET", "head": "HEAD"}) or "GET",
            headers=_read_headers(fields),
            absent=fields.statuses("absent") if "absent" in fields else ABSENT,
            select=tuple(filter(None, fields.text("select").split("."))),
        )
    )
