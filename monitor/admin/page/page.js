// Everything from traffic or a contract enters the page as a text node, never as markup.
import { drawMachine } from "./diagram.js";

const REFRESH_MS = 2000, MOST_ROWS = 100, MOST_MACHINES = 20;
const COLUMNS = { pass: "passed", inconclusive: "inconclusive", client: "client", provider: "provider" };
const byId = (id) => document.getElementById(id);
const count = (number) => number.toLocaleString("en", number >= 1e5 ? { notation: "compact" } : {});
const sum = (items, pick) => items.reduce((total, item) => total + pick(item), 0);
// The address holds the filter, so that an alert or a colleague can link to it.
const filter = new URLSearchParams(location.search);
let status;

function element(tag, attributes, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  node.append(...children.flat().filter((child) => child || child === 0));
  return node;
}

const code = (value) => element("code", {}, typeof value === "string" ? value : JSON.stringify(value));
const tag = (text) => element("span", { class: "tag" }, text);
const rows = (cells) => element("table", {}, cells.map((row) => element("tr", {}, row.map((cell) => element("td", {}, cell)))));
const card = (title, note, ...body) =>
  element("section", {}, element("div", { class: "title" }, element("h2", {}, title), element("span", { class: "quiet" }, note)), ...body);

// Redraw only what has changed, which leaves the reader's selection and focus alone.
function show(id, data, draw) {
  const holder = byId(id), key = JSON.stringify(data);
  if (holder.shown !== key) holder.replaceChildren(...draw().filter(Boolean));
  holder.shown = key;
}

function toggle(text, changes) {
  const pressed = Object.entries(changes).every(([name, value]) => filter.get(name) === value);
  const click = () => {
    for (const [name, value] of Object.entries(changes)) pressed ? filter.delete(name) : filter.set(name, value);
    history.replaceState(null, "", `?${filter}`);
    render();
  };
  return element("button", { "aria-pressed": pressed, click }, text);
}

function requirementRow(contract, requirement) {
  const checks = sum(Object.keys(COLUMNS), (column) => requirement[column]);
  const about = [
    toggle(requirement.id, { contract: contract.name, requirement: requirement.id }),
    requirement.text !== requirement.id && requirement.text,
    requirement.mode !== "flag" && tag(requirement.mode),
    !checks && tag("never exercised"),
  ];
  const counts = Object.entries(COLUMNS).map(([column, label]) =>
    element("td", { class: `count ${requirement[column] ? column : "zero"}`, "data-label": label }, count(requirement[column])));
  return element("tr", {}, element("td", {}, about), counts);
}

function contractCards(contract) {
  const head = [element("th", {}, "Requirement"), ...Object.values(COLUMNS).map((label) => element("th", { class: "count" }, label))];
  const body = contract.requirements.map((requirement) => requirementRow(contract, requirement));
  const doubts = contract.inconclusive.slice(0, 10).map((each) => [each.operation, code(each.reason), count(each.count)]);
  const missing = status.missing_fields.filter((each) => each.contract === contract.name).map((each) =>
    [code(each.field), `missing on all ${count(each.calls)} calls`, each.nearest ? ["nearest: ", code(each.nearest)] : ""]);
  const drift = [
    ...contract.undeclared_statuses.map((each) => [each.operation, `undeclared status ${each.status}`, count(each.count)]),
    ...contract.accepted_deviations.map((each) => [each.operation, ["accepted ", code(each.keyword), ` in the ${each.direction}`], count(each.count)]),
  ];
  const troubled = (machine) => sum(machine.transitions, (transition) => transition.provider);
  const machines = [...contract.machines].sort((a, b) => troubled(b) - troubled(a));
  return [
    card(contract.name, "checks passed, and violations by who is to blame",
      element("table", { class: "requirements" }, element("thead", {}, element("tr", {}, head)), element("tbody", {}, body)),
      missing.length > 0 && [element("h3", {}, "Fields that the contract reads and traffic never has"), rows(missing)],
      drift.length > 0 && [element("h3", {}, "Drift from the OpenAPI file"), rows(drift.slice(0, MOST_ROWS))],
      doubts.length > 0 && [element("h3", {}, "Why checks were inconclusive"), rows(doubts)]),
    ...machines.slice(0, MOST_MACHINES).map((machine) =>
      card(machine.name, "how often each transition fired, and its violations", element("div", { class: "drawing" }, drawMachine(machine, count)))),
    machines.length > MOST_MACHINES && element("p", { class: "quiet" }, `${machines.length - MOST_MACHINES} more machines are in the JSON.`),
  ];
}

function probes(title, sightings) {
  const row = (seen) => [code(seen.request), [element("b", {}, seen.status ?? "no answer"), " ", seen.body !== null && code(seen.body)]];
  return sightings.length ? [element("h3", {}, title), rows(sightings.map(row))] : [];
}

// Overlapping calls, each as a bar from when it was sent until its reply.
function timeline(calls) {
  const start = calls[0].began, span = Math.max(...calls.map((call) => call.ended)) - start || 1;
  const millis = (time) => Math.round((time - start) * 1000);
  const row = (call, index) => {
    const bar = element("span", {});
    bar.style.marginLeft = `${(100 * (call.began - start)) / span}%`;
    bar.style.width = `${(100 * (call.ended - call.began)) / span}%`;
    const sent = Object.entries(call.values).map(([name, value]) => ` · ${name} = ${JSON.stringify(value)}`);
    return element("li", {},
      code(`${index + 1}. ${call.method} ${call.path} → ${call.status ?? "no reply"}`),
      element("span", { class: "quiet" }, ` ${millis(call.began)} to ${millis(call.ended)} ms`, sent),
      element("div", { class: "bar" }, bar));
  };
  return [element("h3", {}, "The calls"), element("ol", { class: "timeline" }, calls.map(row))];
}

function evidence(violation) {
  const texts = status.contracts.find((contract) => contract.name === violation.contract)?.requirements ?? [];
  const states = (names) => names?.join(", ") || "none";
  const facts = [
    ...violation.requirements.map((id) => [`Requirement ${id}`, texts.find((each) => each.id === id)?.text ?? ""]),
    ["Instance", code(violation.instance)],
    ["State", violation.method && `${violation.state_before}` !== `${violation.state}`
      ? `${states(violation.state_before)} → ${states(violation.state)}` : states(violation.state)],
    violation.trace_id && ["Trace", code(violation.trace_id)],
    ["Id in the log", element("a", { href: `#${violation.id}` }, code(violation.id))],
  ];
  const copy = () => navigator.clipboard?.writeText(violation.curl);
  return element("div", {},
    element("h3", {}, "What failed"), element("pre", {}, violation.clause),
    rows(Object.entries(violation.values).map(([name, value]) => [code(name), code(JSON.stringify(value))])),
    violation.accept && [element("h3", {}, "To accept this, add under schemas.accept"),
      element("pre", {}, violation.accept.map((entry) => `- ${JSON.stringify(entry)}`).join("\n"))],
    violation.calls && timeline(violation.calls),
    element("h3", {}, "Where"), rows(facts.filter(Boolean)),
    probes("Probes before the call", violation.before), probes(violation.method ? "Probes after it" : "Probes", violation.after),
    violation.curl && [element("h3", {}, "Repeat the call", navigator.clipboard && element("button", { click: copy }, "Copy")), element("pre", {}, violation.curl)]);
}

function violationRow(violation) {
  const when = new Date(violation.time * 1000), today = when.toDateString() === new Date().toDateString();
  const call = violation.method && `${violation.method} ${violation.path}` + (violation.status ? ` → ${violation.status}` : "");
  const summary = element("summary", {},
    element("div", {}, element("b", { class: violation.blame }, `${violation.blame}: ${violation.kind}`),
      violation.requirements.map(tag), violation.action === "blocked" && tag("blocked"), " ", call && code(call)),
    element("time", { datetime: when.toISOString(), title: when.toISOString() }, today ? when.toLocaleTimeString() : when.toLocaleString()),
    element("p", {}, violation.summary.split("`").map((piece, index) => (index % 2 ? code(piece) : piece))));
  const row = element("details", { id: violation.id, "data-blame": violation.blame }, summary);
  row.addEventListener("toggle", () => row.append(evidence(violation)), { once: true });
  row.open = location.hash === `#${violation.id}`;
  return row;
}

function renderViolations() {
  const fits = (name, values) => !filter.has(name) || values.includes(filter.get(name));
  const wanted = status.violations.filter((each) =>
    fits("blame", [each.blame]) && fits("contract", [each.contract]) && fits("requirement", each.requirements));
  const shown = wanted.filter((each, index) => index < MOST_ROWS || location.hash === `#${each.id}`);
  const list = byId("violations"), ids = new Set(shown.map((each) => each.id));
  // A row that someone is reading stays, even when newer violations have pushed it out.
  for (const row of [...list.children]) if (!ids.has(row.id) && (!row.open || list.filtered !== `${filter}`)) row.remove();
  list.filtered = `${filter}`;
  let previous = null;
  for (const violation of shown) {
    const row = byId(violation.id) ?? violationRow(violation);
    if (!row.isConnected) previous ? previous.after(row) : list.prepend(row);
    previous = row;
  }
  byId("none").hidden = list.children.length > 0;
  const chosen = Object.fromEntries([...filter].filter(([name]) => ["contract", "requirement"].includes(name)));
  show("filters", `${filter}`, () => [
    Object.keys(chosen).length > 0 && toggle(`${Object.values(chosen).join(" ")} ✕`, chosen),
    toggle("provider", { blame: "provider" }), toggle("client", { blame: "client" }),
  ]);
}

function renderAlarms(unreachable) {
  const alarms = [
    unreachable && "The monitor does not answer. What you see is no longer current.",
    status && !status.ready && "The monitor is shutting down.",
    status && !status.store_up && "The store cannot be reached. Traffic flows, but failed state checks are inconclusive.",
    status?.reload_errors.length && ["The contract files did not load; the last good ones are in force.", ...status.reload_errors].join("\n"),
  ].filter(Boolean);
  show("alarms", alarms, () => alarms.map((text) => element("div", {}, text)));
}

function render() {
  const requirements = status.contracts.flatMap((contract) => contract.requirements);
  const total = (column) => sum(requirements, (requirement) => requirement[column]);
  const totals = [
    ["provider", "provider violations", total("provider")],
    ["client", "client violations", total("client")],
    ["inconclusive", "checks inconclusive", total("inconclusive")],
    ["pass", "checks passed", total("pass")],
    ["", "requests", sum(status.contracts.flatMap((contract) => Object.values(contract.requests)), Number)],
  ];
  document.title = `${total("provider") ? `(${count(total("provider"))}) ` : ""}${status.contracts.map((each) => each.name).join(", ")} · contract-monitor`;
  const about = `${status.upstream} · ${status.store} store · counting since ${new Date(status.started * 1000).toLocaleString()}`;
  show("about", about, () => [about]);
  show("totals", totals, () => totals.map(([kind, label, number]) =>
    element("div", {}, element("b", { class: number ? kind : "zero" }, count(number)), element("span", { class: "quiet" }, label))));
  show("contracts", [status.contracts, status.missing_fields, `${filter}`], () => status.contracts.flatMap(contractCards));
  renderViolations();
}

async function refresh() {
  let unreachable = false;
  try {
    if (!status || !document.hidden) {
      const address = new URL("status.json", location.origin + location.pathname);
      status = await (await fetch(address, { signal: AbortSignal.timeout(10000) })).json();
    }
  } catch {
    unreachable = true;
  }
  setTimeout(refresh, REFRESH_MS);
  renderAlarms(unreachable);
  if (status) render();
}

refresh();
