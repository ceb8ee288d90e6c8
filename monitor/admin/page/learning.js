// What has `learn` found so far, and is more traffic worth waiting for?
import { drawMachine } from "./diagram.js";
import { card, code, element, quiet, rows, withCode } from "./dom.js";
import { count } from "./text.js";

export function learningTotals({ counts }) {
  return ["calls", "resources", "states", "transitions", "operations"].map((name) =>
    element("div", { "data-key": name }, element("b", { class: counts[name] ? "" : "zero" }, count(counts[name] ?? 0)), quiet(name)));
}

function advice({ counts, settled, quiet_calls: quietCalls, resources }) {
  if (!counts.calls) return "Waiting for traffic.";
  if (!resources.length) return "No client has read back what it wrote yet. Probes have only the shapes of GETs that clients send.";
  if (settled) return `New traffic has stopped adding anything: the last ${count(quietCalls)} calls brought no news. Stop it with Ctrl-C, and read the contract.`;
  return `Still learning. The last find was ${count(quietCalls)} calls ago.`;
}

export function learningCards(learning) {
  const listed = (key, title, note, cells) => cells.length > 0 && card(key, title, note, element("div", { class: "notes" }, rows(cells)));
  return [
    card("advice", learning.settled ? "Settled" : "Learning", "nobody is judged yet", element("p", {}, advice(learning))),
    learning.machines.map((machine) =>
      card(`machine ${machine.name}`, machine.name, "how many calls took each transition", element("div", { class: "drawing" }, drawMachine(machine, count)))),
    listed("rules", "Requirements", "", learning.rules.map((each) => [[code(each.name), " ", each.text]])),
    listed("resources", "Resources", "probed around each write", learning.resources.map((each) => [[each.name, " ", code(each.path)]])),
    listed("gaps", "Not seen enough of", "", learning.gaps.map((each) => [withCode(each)])),
  ];
}
