// The chart of totals by window: of the chosen counter, of the search if that is a filter, or of
// the whole stream.

import { element, number, shape } from "./elements.js";
import { StreamPanel } from "./panel.js";

const HEIGHT = 100;
/** Which parts of its start name a window, by its kind. Any other kind has a time of day. */
const DAY = { year: "numeric", month: "short", day: "numeric" };
const LABELS = {
  year: { year: "numeric" },
  month: { year: "numeric", month: "short" },
  week: DAY,
  day: DAY,
};
const TIME = { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit" };

const hasWildcard = (text) => text.split(".").some((token) => token === "*" || token === ">");

/** A bar for each value. Its whole column answers to the pointer. */
function barChart(values, pointedAt) {
  const low = values.reduce((least, value) => (value < least ? value : least), 0n);
  const high = values.reduce((most, value) => (value > most ? value : most), 1n);
  // The values may be too large for a Number, and so only their ratio becomes one.
  const y = (value) => (HEIGHT * Number(((high - value) * 1000n) / (high - low))) / 1000;
  const columns = values.map((value, index) => {
    const top = Math.min(y(value), y(0n));
    const height = Math.abs(y(value) - y(0n));
    return shape(
      "g",
      { "data-index": index, class: index === pointedAt ? "pointed" : "" },
      shape("rect", { x: index, y: 0, width: 1, height: HEIGHT, class: "column" }),
      shape("rect", { x: index + 0.1, y: top, width: 0.8, height, class: "bar" }),
    );
  });
  const attributes = {
    viewBox: `0 0 ${values.length} ${HEIGHT}`,
    preserveAspectRatio: "none",
    role: "img",
    "aria-label": "Totals by window",
  };
  return shape("svg", attributes, ...columns);
}

export class Totals extends StreamPanel {
  #answer = null;
  /** The start of the window that the user has pointed at, whose total is spelled out. */
  #pointedAt = null;

  constructor() {
    super("totals");
    this.find("select").addEventListener("change", () => this.announceChange());
    this.find(".all").addEventListener("click", () => {
      location.hash = new URLSearchParams({ stream: this.stream.name });
    });
    this.find(".content").addEventListener("pointerover", ({ target }) => {
      const index = target.closest("g")?.dataset.index;
      if (index === undefined) return;
      this.#pointedAt = this.#answer.bars[index].start;
      this.show(this.draw(this.#answer));
    });
  }

  query({ stream, subject, search }) {
    const kinds = (stream.config.windows ?? []).map((window) => window.every);
    if (kinds.length === 0) return null;
    const select = this.find("select");
    if (String([...select.options].map((option) => option.value)) !== String(kinds)) {
      select.replaceChildren(...kinds.map((kind) => new Option(`By ${kind}`, kind)));
    }

    const filter = subject ?? (hasWildcard(search) ? search : "");
    this.find("h2 span").textContent = `of ${filter || `all counters in ${stream.name}`}`;
    this.find(".all").hidden = !subject;
    return { filter, by: select.value };
  }

  draw(answer) {
    this.#answer = answer;
    const { bars, total } = answer;
    if (bars.length === 0) return element("p.muted", "No whole window has totals yet.");

    const timeZone = this.stream.config.time_zone || "UTC";
    const hasSeconds = bars.some((bar) => !bar.start.endsWith(":00Z"));
    const time = { ...TIME, hourCycle: "h23", second: hasSeconds ? "2-digit" : undefined };
    const parts = LABELS[this.find("select").value] ?? time;
    const label = (bar) => new Date(bar.start).toLocaleString("en", { ...parts, timeZone });

    const pointed = bars.find((bar) => bar.start === this.#pointedAt) ?? bars.at(-1);
    return [
      element(
        "div.ends",
        element("span", `${label(pointed)}: `, element("strong", number(pointed.val))),
        element("span", "In all: ", element("strong", number(total))),
      ),
      barChart(bars.map((bar) => BigInt(bar.val)), bars.indexOf(pointed)),
      element(
        "div.ends.muted",
        element("span", label(bars[0])),
        element("span", `${label(bars.at(-1))}, ${timeZone}`),
      ),
    ];
  }
}
