// What is broken now? The totals, and each contract's requirements with the worst first.
import { lastHour } from "./chart.js";
import { drawMachine } from "./diagram.js";
import { button, card, code, element, heading, quiet, rows, tag, withCode } from "./dom.js";
import { ago, count, keptShare, sum } from "./text.js";

const MAX_NOTES = 10;
const COLUMNS = ["kept", "provider", "client", "inconclusive"];

export function totals({ contracts }) {
  const verdict = (name) => sum(contracts.flatMap((each) => each.requirements), (each) => each.verdicts[name]);
  const violations = (blame) => sum(contracts, (each) => each.violations[blame]);
  const requests = sum(contracts.flatMap((each) => Object.values(each.requests)));
  const unmatched = sum(contracts, (each) => each.unmatched_requests), failed = sum(contracts, (each) => each.requests.upstream_error ?? 0);
  const hour = (name) => contracts[0].last_hour[name].map((_, minute) => sum(contracts, (each) => each.last_hour[name][minute]));
  const tile = (kind, value, label) => element("div", { "data-key": label }, element("b", { class: kind || "zero" }, value), quiet(label));
  const counted = (kind, number, label) => tile(number && kind, count(number), label);
  return [
    tile(verdict("violation") ? "provider" : verdict("pass") && "pass", keptShare({ pass: verdict("pass"), violation: verdict("violation") }), "promises kept"),
    counted("provider", violations("provider"), "provider violations"),
    counted("client", violations("client"), "client violations"),
    counted("inconclusive", verdict("inconclusive"), "inconclusive"),
    element("div", { "data-key": "requests" }, element("b", {}, count(requests)), quiet("requests",
      unmatched > 0 && `, ${count(unmatched)} unmatched`, failed > 0 && element("span", { class: "provider" }, `, ${count(failed)} unanswered`))),
    element("div", { "data-key": "chart", class: "wide" },
      lastHour([["provider", hour("violation"), "broken"], ["pass", hour("pass"), "kept"], ["quiet", hour("inconclusive"), "inconclusive"]]),
      quiet("promises broken and kept, last hour")),
  ];
}

// What is failing now comes before what failed yesterday, and that before the faults of clients.
function badness(requirement, now) {
  const { pass, violation, inconclusive } = requirement.verdicts;
  const age = now - (requirement.last_seen ?? 0);
  return [age < 600, age < 3600, violation / (pass + violation || 1), requirement.provider, requirement.client, inconclusive, pass > 0];
}

function worstFirst(requirements, now) {
  const ranked = requirements.map((each) => [badness(each, now), each]);
  ranked.sort(([a], [b]) => b.map((value, index) => value - a[index]).find(Boolean) ?? 0);
  return ranked.map(([, each]) => each);
}

function requirementRow(contract, requirement, view) {
  const { verdicts } = requirement, chosen = { contract: contract.name, requirement: requirement.id };
  const cell = (label, kind, text) => element("td", { class: `count ${kind || "zero"}`, "data-label": label }, text);
  const isUnused = !(requirement.pass + requirement.inconclusive + requirement.client + requirement.provider);
  return element("tr", { "data-key": requirement.id },
    element("td", {},
      button(requirement.id, "filter", chosen, view.isChosen(chosen)),
      requirement.text !== requirement.id && requirement.text,
      requirement.mode !== "flag" && tag(requirement.mode),
      isUnused && tag("never exercised"),
      requirement.last_seen && element("div", { class: "trend" },
        lastHour([["provider", requirement.last_hour, "broken"]]), quiet(`last seen ${ago(requirement.last_seen, view.now)}`))),
    cell("kept", verdicts.violation ? "provider" : verdicts.pass && "pass", [keptShare(verdicts), element("small", {}, ` of ${count(verdicts.pass + verdicts.violation)}`)]),
    cell("provider", requirement.provider && "provider", count(requirement.provider)),
    cell("client", requirement.client && "client", count(requirement.client)),
    cell("inconclusive", verdicts.inconclusive && "inconclusive", count(verdicts.inconclusive)));
}

function requirementTable(contract, view) {
  const found = contract.requirements.filter((each) => view.fitsSearch(each.id, each.text));
  const head = element("tr", {}, element("th", {}, "Requirement"), COLUMNS.map((label) => element("th", { class: "count" }, label)));
  const body = worstFirst(found, view.now).slice(0, view.rows).map((each) => requirementRow(contract, each, view));
  return [
    element("table", { class: "requirements", "data-key": "requirements" }, element("thead", {}, head), element("tbody", {}, body)),
    found.length > view.rows && element("p", {}, button(`Show more of the other ${count(found.length - view.rows)}`, "more", {})),
  ];
}

function notes(contract, status) {
  const missing = status.missing_fields.filter((each) => each.contract === contract.name);
  const lists = {
    "Why checks were inconclusive": contract.inconclusive.filter((each) => each.reason !== "sampled_out").map((each) => [
      [each.operation, " ", code(each.reason), each.detail && element("p", { class: "quiet" }, withCode(each.detail)), element("p", {}, withCode(each.cure))],
      count(each.count)]),
    "Fields that the contract reads and traffic never has": missing.map((each) =>
      [[code(each.field), each.nearest && [" nearest: ", code(each.nearest)]], `${count(each.calls)} calls`]),
    "Drift from the OpenAPI file": [
      ...contract.undeclared_statuses.map((each) => [`${each.operation}: undeclared status ${each.status}`, count(each.count)]),
      ...contract.accepted_deviations.map((each) => [[`${each.operation}: accepted `, code(each.keyword), ` in the ${each.direction}`], count(each.count)]),
    ],
    "Requests that match no operation": contract.unmatched.map((each) => [code(each.call), count(each.count)]),
  };
  return Object.entries(lists).filter(([, cells]) => cells.length).map(([title, cells]) =>
    element("div", { class: "notes", "data-key": title }, heading(title), rows(cells.slice(0, MAX_NOTES)),
      cells.length > MAX_NOTES && quiet(`${cells.length - MAX_NOTES} more are in the JSON.`)));
}

export function contractCards(contract, status, view) {
  const others = contract.machine_count - contract.machines.length;
  return [
    card(contract.name, contract.name, "the worst first", requirementTable(contract, view), notes(contract, status)),
    contract.machines.map((machine) =>
      card(`${contract.name} ${machine.name}`, machine.name, "how often each transition fired, and its violations",
        element("div", { class: "drawing" }, drawMachine(machine, count)))),
    others > 0 && element("p", { class: "quiet" }, `${count(others)} more machines are in the JSON.`),
  ];
}
