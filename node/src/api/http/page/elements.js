// Builds the page's parts. Whatever is not an element goes in as text, so nothing that users store becomes markup.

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

/** A heading that begins with # is that of a column of numbers. */
export function table(headings, rows, whenEmpty) {
  if (rows.length === 0) return element("p.muted", whenEmpty);
  const cell = (tag, content, column) => element(headings[column].startsWith("#") ? `${tag}.number` : tag, content);
  const head = element("tr", headings.map((heading, column) => cell("th", heading.replace("#", ""), column)));
  const body = rows.map((row) => element("tr", row.map((content, column) => cell("td", content, column))));
  return element("table", element("thead", head), element("tbody", body));
}

/** @param {"good" | "warning" | "bad" | "plain"} tone */
export function badge(tone, ...text) {
  return element(`span.badge.${tone}`, ...text);
}

/** @param {string | number | undefined} whole A counter's value is a string, and may have thousands of digits. */
export function number(whole) {
  if (whole === undefined) return "?";
  const text = String(whole);
  if (text.length > DIGITS_SHOWN_MAX) return `${text.slice(0, 12)}… (${text.replace("-", "").length} digits)`;
  return BigInt(text).toLocaleString("en");
}

export function size(bytes) {
  if (bytes === undefined) return "?";
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

export function age(time) {
  const seconds = Math.max(0, Math.round((Date.now() - Date.parse(time)) / 1000));
  const [unit, length] = [["d", 86400], ["h", 3600], ["min", 60]].find(([, length]) => seconds >= length) ?? ["s", 1];
  return `${Math.floor(seconds / length)} ${unit} ago`;
}

export function rate(rates) {
  const last = rates.at(-1);
  return last === undefined ? "" : last.toLocaleString("en", { maximumFractionDigits: Math.abs(last) < 10 ? 1 : 0 });
}

/** @param {number[]} rates The newest last. */
export function chart(rates) {
  const [low, high] = [Math.min(0, ...rates), Math.max(1, ...rates)];
  const x = (index) => CHART_POINTS - rates.length + index;
  const y = (value) => 19 - (18 * (value - low)) / (high - low);
  const line = rates.map((value, index) => `${x(index)},${y(value).toFixed(2)}`).join(" ");
  const svg = document.createElementNS(SVG, "svg");
  svg.setAttribute("viewBox", `0 0 ${CHART_POINTS - 1} 20`);
  svg.setAttribute("preserveAspectRatio", "none");
  svg.setAttribute("role", "img");
  svg.setAttribute("aria-label", "Change per second, over the last minute");
  const area = `${x(0)},${y(0)} ${line} ${x(rates.length - 1)},${y(0)}`;
  for (const [tag, points] of [["polygon", area], ["polyline", line]]) {
    svg.appendChild(document.createElementNS(SVG, tag)).setAttribute("points", points);
  }
  return svg;
}
