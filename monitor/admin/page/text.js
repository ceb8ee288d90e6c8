// Numbers, times and JSON as text.

const STRING_OR_LONG_INTEGER = /"[^"\\]*(?:\\.[^"\\]*)*"|(?<![\d.eE+-])-?\d{16,}(?![\d.eE])/g;
const DIGITS = "\u0000digits";

// JSON.parse would round an id of 19 digits, and show two that differ as the same.
export function parseExactly(text) {
  const marked = text.replace(STRING_OR_LONG_INTEGER, (token) => (token[0] === '"' ? token : JSON.stringify({ [DIGITS]: token })));
  return JSON.parse(marked, (name, value) => (value?.[DIGITS] ? BigInt(value[DIGITS]) : value));
}

export const isMap = (value) => typeof value === "object" && value !== null && !Array.isArray(value);

export function json(value) {
  if (Array.isArray(value)) return `[${value.map(json).join(", ")}]`;
  if (isMap(value)) return `{${Object.entries(value).map(([name, item]) => `${JSON.stringify(name)}: ${json(item)}`).join(", ")}}`;
  return typeof value === "bigint" ? `${value}` : JSON.stringify(value);
}

export const sum = (items, pick = Number) => items.reduce((total, item) => total + pick(item), 0);
export const count = (number) => number.toLocaleString("en", number >= 1e5 ? { notation: "compact" } : {});
export const pairs = (values) => Object.entries(values).map(([name, value]) => `${name}=${value}`).join(" ");

// Rounded down, so that one failure in a million does not read as 100%.
export function keptShare({ pass, violation }) {
  return pass + violation ? `${Math.floor((1000 * pass) / (pass + violation)) / 10}%` : "–";
}

export function ago(time, now) {
  const seconds = Math.max(0, Math.round(now - time));
  if (seconds < 60) return `${seconds} s ago`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min ago`;
  return seconds < 172800 ? `${Math.floor(seconds / 3600)} h ago` : `${Math.floor(seconds / 86400)} days ago`;
}
