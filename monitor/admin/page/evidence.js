// What do I do? All that is known of one violation.
import { button, code, element, heading, quiet, rows, withCode } from "./dom.js";
import { isMap, json, pairs } from "./text.js";

const READS = ["GET", "HEAD", "OPTIONS"];
const mark = (...children) => element("mark", {}, children);

// As JSON, with each part marked that is not the same in `other`.
function compared(value, other) {
  if (json(value) === json(other)) return json(value);
  const joined = (parts) => parts.map((part, index) => [index > 0 && ", ", part]);
  if (Array.isArray(value) && Array.isArray(other)) return ["[", joined(value.map((item, index) => compared(item, other[index]))), "]"];
  if (!isMap(value) || !isMap(other)) return mark(json(value));
  return ["{", joined(Object.entries(value).map(([name, item]) => [`${json(name)}: `, compared(item, other[name])])), "}"];
}

function probes(title, results, others) {
  const row = (seen) => {
    const other = others.find((each) => each.request === seen.request) ?? seen, status = seen.status ?? "no answer";
    const body = seen.body !== null && code(compared(seen.body, other.body));
    return [code(seen.request), [element("b", {}, seen.status === other.status ? status : mark(status)), " ", body]];
  };
  return results.length > 0 && [heading(title), rows(results.map(row))];
}

function whatChanged({ before, after }) {
  const earlier = (seen) => before.find((each) => each.request === seen.request);
  const shared = after.filter(earlier);
  const hasChanged = shared.some((seen) => json([seen.status, seen.body]) !== json([earlier(seen).status, earlier(seen).body]));
  return shared.length > 0 && element("p", { class: "quiet" }, hasChanged ? [mark("Marked"), " is what changed between the probes."] : "Nothing shown here changed between the probes.");
}

// Overlapping calls, each as a bar from when it was sent until its reply.
function timeline(calls) {
  const start = calls[0].began, span = Math.max(...calls.map((call) => call.ended)) - start || 1;
  const millis = (time) => Math.round((time - start) * 1000), percent = (seconds) => `${(100 * seconds) / span}%`;
  const row = (call, index) => element("li", {},
    code(`${index + 1}. ${call.method} ${call.path} → ${call.status ?? "no reply"}`),
    quiet(` ${millis(call.began)} to ${millis(call.ended)} ms`, Object.entries(call.values).map(([name, value]) => ` · ${name} = ${json(value)}`)),
    element("div", { class: "bar" }, element("span", { style: { marginLeft: percent(call.began - start), width: percent(call.ended - call.began) } })));
  return [heading("The calls"), element("ol", { class: "timeline" }, calls.map(row))];
}

function facts(violation, status) {
  const texts = status.contracts.find((contract) => contract.name === violation.contract)?.requirements ?? [];
  const [before, after] = [violation.state_before, violation.state].map((names) => names?.join(", ") || "none");
  return rows([
    ...violation.requirements.map((id) => [`Requirement ${id}`, texts.find((each) => each.id === id)?.text ?? ""]),
    pairs(violation.instance) && ["Instance", code(pairs(violation.instance))],
    violation.scope && ["Scope", code(pairs(violation.scope))],
    [before, after].some((state) => state !== "none") && ["State", violation.state_before && before !== after ? `${before} → ${after}` : after],
    ["Time", new Date(violation.time * 1000).toLocaleString()],
    violation.trace_id && ["Trace", code(violation.trace_id)],
    violation.unlisted_write && ["Unlisted write meanwhile", code(violation.unlisted_write)],
    ["Id in the log", element("a", { href: `#${violation.id}` }, code(violation.id))],
  ].filter(Boolean));
}

function repeat({ curl, method }) {
  return [
    heading("Repeat the call", navigator.clipboard && button("Copy", "copy", { text: curl })),
    !READS.includes(method) && element("p", { class: "client" }, `Careful: this sends a real ${method} to the live service, and may do again what the first call did.`),
    element("pre", {}, curl),
  ];
}

export function evidence(violation, status) {
  const { before, after } = violation;
  return [
    heading("What failed"), element("pre", {}, violation.clause),
    rows(Object.entries(violation.values).map(([name, value]) => [code(name), code(json(value))])),
    violation.hint && [heading("If the contract is at fault"), element("p", {}, withCode(violation.hint))],
    violation.accept && [heading("To accept this, add under schemas.accept"), element("pre", {}, violation.accept.map((entry) => `- ${json(entry)}`).join("\n"))],
    violation.calls && timeline(violation.calls),
    heading("Where"), facts(violation, status),
    probes("Probes before the call", before, after),
    violation.status && !violation.calls && [heading("The reply"), element("p", {}, element("b", {}, violation.status), " ", violation.reply !== null && code(json(violation.reply)))],
    probes(violation.method ? "Probes after it" : "Probes", after, before),
    whatChanged(violation),
    violation.curl && repeat(violation),
  ];
}
