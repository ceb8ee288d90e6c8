// The violations, with repeats grouped. The provider's come first, and then the latest.
import { button, code, element, quiet, tag, withCode } from "./dom.js";
import { evidence } from "./evidence.js";
import { ago, count, pairs } from "./text.js";

function fits(violation, view) {
  const { contract, operation, kind, requirements, path, summary } = violation;
  const isChosen = view.allows("blame", [violation.blame]) && view.allows("contract", [contract]) && view.allows("requirement", requirements);
  return isChosen && view.fitsSearch(operation, kind, ...requirements, path, summary, pairs(violation.instance), violation.id, violation.trace_id);
}

function groupsOf(status, view) {
  const groups = new Map(status.violation_groups.map((group) => [group.id, { ...group, members: [] }]));
  for (const violation of status.violations) if (fits(violation, view)) groups.get(violation.group).members.push(violation);
  // One that someone is reading stays, even when newer ones have pushed it out.
  for (const [id, violation] of view.opened) {
    if (!groups.has(id)) groups.set(id, { id, count: 1, last_seen: violation.time, members: [] });
    const { members } = groups.get(id);
    if (fits(violation, view) && !members.some((each) => each.id === violation.id)) members.push(violation);
  }
  const isProviders = (group) => group.members[0].blame === "provider";
  return [...groups.values()].filter((group) => group.members.length).sort((a, b) => isProviders(b) - isProviders(a) || b.last_seen - a.last_seen);
}

function subject(violation) {
  const instance = pairs(violation.instance);
  const call = violation.method && `${violation.method} ${violation.path}` + (violation.status ? ` → ${violation.status}` : "");
  const state = violation.state.join(", ");
  return [code(call || violation.operation), !call && instance && [" ", code(instance)], state && [" ", quiet(`state: ${state}`)]];
}

function others(group, shown, view) {
  const label = (each) => pairs(each.instance) || ago(each.time, view.now);
  const choices = group.members.map((each) => button(label(each), "open", { id: each.id }, each.id === shown.id));
  const rest = group.count > group.members.length && quiet(`The log has more of the ${count(group.count)}.`);
  return group.count > 1 && element("p", { class: "others" }, choices, rest);
}

function groupRow(group, status, view) {
  const opened = view.opened.get(group.id), shown = opened ?? group.members[0];
  const lastSeen = new Date(group.last_seen * 1000);
  const summary = element("summary", { "data-action": "open", "data-with": JSON.stringify({ id: shown.id, toggles: true }) },
    element("div", {}, element("b", { class: shown.blame }, `${shown.blame}: ${shown.kind}`),
      shown.requirements.map(tag), shown.action === "blocked" && tag("blocked"), group.count > 1 && element("b", {}, ` × ${count(group.count)}`)),
    element("time", { datetime: lastSeen.toISOString(), title: lastSeen.toLocaleString() }, `last seen ${ago(group.last_seen, view.now)}`),
    element("p", {}, withCode(shown.summary)),
    element("p", {}, subject(shown)));
  const attributes = { id: shown.id, "data-key": group.id, "data-blame": shown.blame, open: opened && "" };
  return element("details", attributes, summary, opened && element("div", {}, others(group, shown, view), evidence(shown, status)));
}

export const violationRows = (status, view) => groupsOf(status, view).map((group) => groupRow(group, status, view));
