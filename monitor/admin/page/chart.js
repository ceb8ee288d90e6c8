// The last hour, as a bar for each minute.
import { shape } from "./dom.js";
import { count, sum } from "./text.js";

const HEIGHT = 20;

// Each layer is a class and its 60 counts. The first lies at the bottom.
export function lastHour(layers) {
  const totals = layers[0][1].map((_, minute) => sum(layers, ([, counts]) => counts[minute]));
  const most = Math.max(...totals, 1), bars = [];
  totals.forEach((_, minute) => {
    let top = HEIGHT;
    for (const [kind, counts] of layers.filter(([, counts]) => counts[minute])) {
      const height = Math.max((HEIGHT * counts[minute]) / most, 2); // one failure among thousands still shows
      top -= height;
      bars.push(shape("rect", { class: kind, x: minute + 0.1, y: top, width: 0.8, height }));
    }
  });
  const label = `In the last hour: ${layers.map(([, counts, name]) => `${count(sum(counts))} ${name}`).join(", ")}`;
  const box = { class: "chart", viewBox: `0 0 ${totals.length} ${HEIGHT}`, preserveAspectRatio: "none", role: "img", "aria-label": label };
  return shape("svg", box, shape("title", {}, label), ...bars);
}
