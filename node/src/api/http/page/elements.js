// Builds the page's parts. Whatever is not an element goes in as text, so nothing that users store
// becomes markup.

const SVG = "http://www.w3.org/2000/svg";
const DIGITS_SHOWN_MAX = 40;
export const CHART_POINTS = 60;

/** @param {string} name A tag, and perhaps classes after dots. */
export function element(name, ...children) {
  const [tag, ...classes] = name.split(".");
  const made = document.createElement(tag);
  made.classList.add(...classes);
  made.append(...children.flat().filter((child) => child !== null && child !== undefined));
  return made;
}

/** An element of a drawing. */
export function shape(tag, attributes, ...children) {
  const made = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

/** Puts `content` in `place`. It leaves alone what has not changed, and what is being selected. */
export function fill(place, content) {
  const selection = getSelection();
  const isSelected = !selection.isCollapsed && place.contains(selection.anchorNode);
  const isSame =
    content.length === place.children.length &&
    content.every((part, index) => part.isEqualNode(place.children[index]));
  if (content.length === 0 || !(isSame || isSelected)) place.replaceChildren(...content);
}

/** A heading that begins with # is that of numbers. A column with no content is left out. */
export function table(headings, rows, whenEmpty) {
  if (rows.length === 0) return element("p.muted", whenEmpty);
  const hasContent = (column) => rows.some((row) => row[column].length !== 0);
  const columns = [...headings.keys()].filter(hasContent);
  const cell = (tag, column, content) => {
    const made = element(headings[column].startsWith("#") ? `${tag}.number` : tag, content);
    // A narrow screen has no room for the row of headings, and labels each cell instead.
    made.dataset.label = headings[column].replace("#", "");
    return made;
  };
  const line = (tag, row) => element("tr", columns.map((column) => cell(tag, column, row[column])));
  const head = line("th", headings.map((heading) => heading.replace("#", "")));
  const body = rows.map((row) => line("td", row));
  return element("table", element("thead", head), element("tbody", body));
}

/** A link that makes `choice` the page's address. */
export function link(choice, isChosen, content) {
  const made = element(isChosen ? "a.chosen" : "a", content);
  made.href = `#${new URLSearchParams(choice)}`;
  return made;
}

/** @param {"good" | "warning" | "bad" | "plain"} tone */
export function badge(tone, ...text) {
  return element(`span.badge.${tone}`, ...text);
}

/** A counter's value is a string, and may have thousands of digits. */
export function number(whole) {
  if (whole === undefined) return "?";
  const text = String(whole);
  if (text.length <= DIGITS_SHOWN_MAX) return BigInt(text).toLocaleString("en");
  return `${text.slice(0, 12)}… (${text.replace("-", "").length} digits)`;
}

export function size(bytes) {
  if (bytes === undefined) return "?";
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  const unit = ["B", "KiB", "MiB", "GiB", "TiB"][power];
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${unit}`;
}

/** How long ago `time` was, or how far ahead it is. */
export function age(time) {
  const signedSeconds = Math.round((Date.now() - Date.parse(time)) / 1000);
  const seconds = Math.abs(signedSeconds);
  const units = [["d", 86400], ["h", 3600], ["min", 60]];
  const [unit, length] = units.find(([, length]) => seconds >= length) ?? ["s", 1];
  const span = `${Math.floor(seconds / length)} ${unit}`;
  return signedSeconds < 0 ? `in ${span}` : `${span} ago`;
}

export function rate(perSecond) {
  if (perSecond === undefined) return "…";
  const maximumFractionDigits = Math.abs(perSecond) < 10 ? 1 : 0;
  return perSecond.toLocaleString("en", { maximumFractionDigits });
}

/** @param {number[]} rates The newest last. */
export function chart(rates) {
  const low = Math.min(0, ...rates);
  const high = Math.max(1, ...rates);
  const x = (index) => CHART_POINTS - rates.length + index;
  const y = (value) => 19 - (18 * (value - low)) / (high - low);
  const line = rates.map((value, index) => `${x(index)},${y(value).toFixed(2)}`).join(" ");
  const area = `${x(0)},${y(0)} ${line} ${x(rates.length - 1)},${y(0)}`;
  const attributes = {
    viewBox: `0 0 ${CHART_POINTS - 1} 20`,
    preserveAspectRatio: "none",
    role: "img",
    "aria-label": "Recent change per second",
  };
  const shapes = [shape("polygon", { points: area }), shape("polyline", { points: line })];
  return shape("svg", attributes, ...shapes);
}
