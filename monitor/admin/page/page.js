// Fetch the status, keep what the reader has chosen, and draw the two together.
import { banners } from "./banners.js";
import { button, show } from "./dom.js";
import { learningCards, learningTotals } from "./learning.js";
import { contractCards, totals } from "./requirements.js";
import { count, parseExactly, sum } from "./text.js";
import { violationRows } from "./violations.js";

const REFRESH_MS = 2000, ROWS = 25, MACHINES = 10;
const byId = (id) => document.getElementById(id);
// The address holds the filter, so that an alert or a colleague can link to it.
const filter = new URLSearchParams(location.search);
let status;

const view = {
  rows: ROWS,
  opened: new Map(), // by group, the violation whose evidence is shown
  get now() { return status.now; },
  isChosen: (choice) => Object.entries(choice).every(([name, value]) => filter.get(name) === value),
  allows: (name, values) => !filter.has(name) || values.includes(filter.get(name)),
  fitsSearch(...texts) {
    const whole = texts.join(" ").toLowerCase();
    return (filter.get("q") ?? "").toLowerCase().split(/\s+/).every((word) => whole.includes(word));
  },
};

const actions = {
  filter(choice) {
    const wasChosen = view.isChosen(choice);
    for (const [name, value] of Object.entries(choice)) wasChosen ? filter.delete(name) : filter.set(name, value);
    history.replaceState(null, "", `?${filter}`);
    if (choice.requirement && !wasChosen) requestAnimationFrame(() => byId("recent").scrollIntoView({ block: "nearest" }));
  },
  open({ id, toggles }) {
    const violation = [...view.opened.values(), ...status.violations].find((each) => each.id === id);
    if (violation && !(toggles && view.opened.delete(violation.group))) view.opened.set(violation.group, violation);
  },
  more: () => (view.rows *= 4),
  copy: ({ text }) => navigator.clipboard.writeText(text),
};

function filterButtons() {
  const chosen = Object.fromEntries([...filter].filter(([name]) => ["contract", "requirement"].includes(name)));
  return [
    ["provider", "client"].map((blame) => button(blame, "filter", { blame }, view.isChosen({ blame }))),
    Object.keys(chosen).length > 0 && button(`${Object.values(chosen).join(" ")} ✕`, "filter", chosen, true),
  ];
}

function renderLearning() {
  document.title = "learning · contract-monitor";
  show(byId("about"), `${status.upstream} · learning since ${new Date(status.started * 1000).toLocaleString()}`);
  show(byId("totals"), learningTotals(status.learning));
  show(byId("contracts"), learningCards(status.learning));
  byId("recent").hidden = byId("search").hidden = true;
}

function render() {
  if (status.learning) return renderLearning();
  const breaches = sum(status.contracts, (each) => each.violations.provider);
  document.title = `${breaches ? `(${count(breaches)}) ` : ""}${status.contracts.map((each) => each.name).join(", ")} · contract-monitor`;
  show(byId("about"), `${status.upstream} · ${status.store} store · counting since ${new Date(status.started * 1000).toLocaleString()}`);
  show(byId("totals"), totals(status));
  show(byId("contracts"), status.contracts.map((contract) => contractCards(contract, status, view)));
  show(byId("filters"), filterButtons());
  show(byId("violations"), violationRows(status, view));
  byId("none").hidden = byId("violations").children.length > 0;
}

function followLink() {
  actions.open({ id: location.hash.slice(1) });
  render();
  byId(location.hash.slice(1))?.scrollIntoView({ block: "nearest" });
}

async function refresh() {
  const isFirst = !status;
  let isSilent = false;
  try {
    if (isFirst || !document.hidden) {
      const address = new URL(`status.json?machines=${MACHINES}`, location.origin + location.pathname);
      status = parseExactly(await (await fetch(address, { signal: AbortSignal.timeout(10000) })).text());
    }
  } catch {
    isSilent = true;
  }
  setTimeout(refresh, REFRESH_MS);
  show(byId("alarms"), banners(status, isSilent));
  if (status) isFirst ? followLink() : render();
}

document.addEventListener("click", (event) => {
  const target = event.target.closest("[data-action]");
  if (!target) return;
  event.preventDefault();
  actions[target.dataset.action](JSON.parse(target.dataset.with));
  render();
});

document.addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target === byId("search")) return;
  event.preventDefault();
  byId("search").focus();
});

byId("search").value = filter.get("q") ?? "";
byId("search").addEventListener("input", ({ target }) => {
  target.value ? filter.set("q", target.value) : filter.delete("q");
  history.replaceState(null, "", `?${filter}`);
  if (status) render();
});

addEventListener("hashchange", () => status && followLink());
refresh();
