// Everything from traffic or a contract enters the page as a text node, never as markup.

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

export function element(tag, attributes, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "style") Object.assign(node.style, value); // the page's policy forbids the attribute
    else if (value !== undefined) node.setAttribute(name, value);
  }
  node.append(...present(children));
  return node;
}

export function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const code = (text) => element("code", {}, text);
export const quiet = (...children) => element("span", { class: "quiet" }, children);
export const tag = (text) => element("span", { class: "tag" }, text);
export const heading = (...children) => element("h3", {}, children);
export const rows = (cells) => element("table", {}, cells.map((row) => element("tr", {}, row.map((cell) => element("td", {}, cell)))));
export const withCode = (text) => text.split("`").map((piece, index) => (index % 2 ? code(piece) : piece));

// A click on it reaches the handler of this name in page.js, with `data`.
export function button(text, action, data, pressed) {
  const argument = JSON.stringify(data);
  return element("button", { "data-key": `${action} ${argument}`, "data-action": action, "data-with": argument, "aria-pressed": pressed }, text);
}

export function card(key, title, note, ...body) {
  return element("section", { "data-key": key }, element("div", { class: "title" }, element("h2", {}, title), quiet(note)), body);
}

// Changes only what differs, so that the reader keeps their focus, selection and scroll positions.
export function show(holder, ...children) {
  const focused = document.activeElement;
  patchChildren(holder, [...element("div", {}, children).childNodes]);
  if (focused !== document.activeElement && focused.isConnected) focused.focus({ preventScroll: true }); // its row has moved
}

const keyOf = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;

function patchChildren(holder, wanted) {
  const spare = new Map();
  for (const node of [...holder.childNodes].reverse()) {
    if (!spare.has(keyOf(node))) spare.set(keyOf(node), []);
    spare.get(keyOf(node)).push(node);
  }
  const patched = wanted.map((node) => patch(spare.get(keyOf(node))?.pop(), node));
  for (const node of [...spare.values()].flat()) node.remove();
  patched.forEach((node, index) => {
    if (holder.childNodes[index] !== node) holder.insertBefore(node, holder.childNodes[index] ?? null);
  });
}

function patch(old, fresh) {
  if (!old) return fresh;
  if (old.isEqualNode(fresh)) return old;
  if (old.nodeType === Node.TEXT_NODE) return Object.assign(old, { data: fresh.data });
  for (const { name } of [...old.attributes]) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) {
    if (name === "style") old.style.cssText = value;
    else if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  patchChildren(old, [...fresh.childNodes]);
  return old;
}
