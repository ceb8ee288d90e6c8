// A state machine as nested boxes, one below the other. Each end of a transition gets a row of its own and each
// transition a lane on the right, so that no label can overlap another, whatever the machine.
import { shape } from "./dom.js";

const ROW = 22, PAD = 7, INDENT = 12, BOX = 170, LABELS = 290, LANE = 15;

const short = (text, most) => (text.length > most ? text.slice(0, most - 1) + "…" : text);

function endsByState(transitions) {
  const ends = new Map();
  for (const [side, arriving] of [["targets", true], ["sources", false]]) {
    for (const transition of transitions) {
      for (const state of new Set(transition[side].flat())) {
        ends.set(state, [...(ends.get(state) ?? []), { transition, arriving }]);
      }
    }
  }
  return ends;
}

// Places the states of one region from `top` down, gives each end its point, and returns the bottom.
function place(states, depth, top, ends, shapes) {
  const left = 2 + depth * INDENT, right = BOX - Math.min(depth, 6) * 5;
  for (const state of states) {
    const own = ends.get(state.name) ?? [];
    own.forEach((end, row) => Object.assign(end, { x: right, y: top + PAD + (row + 0.5) * ROW }));
    const kinds = ["state", state.regions.length && "parent", state.final && "final"].filter(Boolean).join(" ");
    const box = shape("rect", { class: kinds, x: left, y: top, width: Math.max(right - left, 20), rx: 7 });
    const name = shape("text", { class: "name", x: left + 10, y: top + PAD + ROW / 2 }, short(state.label, Math.max(17 - 2 * depth, 4)));
    shapes.push(shape("g", {}, shape("title", {}, `${state.name}: ${state.invariant}`), box, name));
    let bottom = top + 2 * PAD + Math.max(own.length, 1) * ROW;
    for (const region of state.regions) {
      if (region.name) {
        shapes.push(shape("line", { class: "divider", x1: left, x2: right, y1: bottom, y2: bottom }));
        shapes.push(shape("text", { class: "quiet", x: left + 10, y: bottom + ROW / 2 }, short(region.name, 18)));
        bottom += ROW;
      }
      bottom = place(region.states, depth + 1, bottom, ends, shapes);
    }
    box.setAttribute("height", bottom - top);
    top = bottom + PAD;
  }
  return top;
}

function label(transition, y, count) {
  const part = (kind, text) => shape("tspan", { class: kind, dx: 8 }, text);
  const parts = [
    transition.trigger ? part("quiet", `${count(transition.fired)}×`) : part("quiet", "by itself"),
    transition.provider && part("provider", `${count(transition.provider)} provider`),
    transition.client && part("client", `${count(transition.client)} client`),
  ];
  return shape("text", { x: BOX + 16, y: y - 8 }, short(transition.name, 18), ...parts.filter(Boolean));
}

function edge(transition, ends, lane, count) {
  const x = BOX + LABELS + lane * LANE, rows = ends.map((end) => end.y);
  const kinds = ["edge", !transition.trigger && "own", transition.fired && "used", transition.provider && "broken"];
  const limits = [transition.after && `after ${transition.after}`, transition.deadline && `deadline ${transition.deadline}`];
  const title = [transition.name, transition.trigger, ...limits, ...transition.requirements].filter(Boolean).join(" · ");
  const group = shape("g", { class: kinds.filter(Boolean).join(" ") }, shape("title", {}, title));
  const lines = ends.map((end) => `M${end.x},${end.y}H${x}`).join("");
  group.append(shape("path", { d: `${lines}M${x},${Math.min(...rows)}V${Math.max(...rows)}` }));
  for (const end of ends) {
    const tip = { class: "tip", d: `M${end.x + 1},${end.y}l8,-3.5v7z` };
    group.append(end.arriving ? shape("path", tip) : shape("circle", { cx: end.x, cy: end.y, r: 2.5 }));
  }
  const starts = ends.filter((end) => !end.arriving);
  if (!starts.length) group.append(shape("circle", { cx: x, cy: rows[0], r: 5 }));
  const [first, ...others] = starts.length ? starts : ends;
  group.append(label(transition, first.y, count));
  const joined = transition.sources.some((states) => states.length > 1);
  for (const end of starts.length ? others : []) {
    group.append(shape("text", { class: "quiet", x: BOX + 16, y: end.y - 8 }, short(transition.name, 18) + (joined ? " (join)" : "")));
  }
  return group;
}

export function drawMachine(machine, count) {
  const ends = endsByState(machine.transitions), shapes = [], lanes = [];
  const height = place(machine.states, 0, 4, ends, shapes);
  const all = [...ends.values()].flat().sort((a, b) => a.y - b.y);
  const edges = machine.transitions.map((transition) => all.filter((end) => end.transition === transition));
  // Short edges take the inner lanes, which keeps crossings few.
  for (const own of edges.sort((a, b) => a.at(-1).y - a[0].y - (b.at(-1).y - b[0].y))) {
    const [top, bottom] = [own[0].y, own.at(-1).y];
    let lane = lanes.findIndex((taken) => taken.every(([from, to]) => to < top || from > bottom));
    if (lane < 0) lane = lanes.push([]) - 1;
    lanes[lane].push([top, bottom]);
    shapes.push(edge(own[0].transition, own, lane, count));
  }
  const width = BOX + LABELS + lanes.length * LANE + 4;
  return shape("svg", { width, height, viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `States of ${machine.name}` }, ...shapes);
}
