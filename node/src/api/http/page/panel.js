// Asks the node, and keeps one part of the page up to date. The token stays in this tab.

import { CHART_POINTS, element, fill } from "./elements.js";

export const INTERVAL_MS = 1000;
const TIMEOUT_MS = 20_000;
/** A panel rests this many times as long as its answer took, so that it spares a large stream. */
const REST_FACTOR = 4;

export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export async function ask(route, query, signal = new AbortController().signal) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(`dashboard/${route}?${new URLSearchParams(query)}`, {
    headers: token ? { authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.any([signal, AbortSignal.timeout(TIMEOUT_MS)]),
  });
  const answer = await response.json();
  if (!response.ok) throw new Refusal(response.status, answer.error.message);
  return answer;
}

/** Asks one route again and again, one request at a time. */
export class Poller {
  #query = null;
  #request = null;
  #dueAt = 0;

  /** `receive` gets each answer, or the error in its place. */
  constructor(route, receive) {
    this.route = route;
    this.receive = receive;
  }

  /** Asks if that is due. Another query is due at once, and the last one's answer is dropped. */
  async poll(query) {
    if (JSON.stringify(query) !== this.#query) this.stop();
    if (this.#request || performance.now() < this.#dueAt) return;
    const request = new AbortController();
    const started = performance.now();
    this.#request = request;
    this.#query = JSON.stringify(query);

    const answer = await ask(this.route, query, request.signal).catch((error) => error);
    if (request.signal.aborted) return;
    this.#request = null;
    this.#dueAt = performance.now() + REST_FACTOR * (performance.now() - started);
    this.receive(answer);
  }

  stop() {
    this.#request?.abort();
    this.#request = null;
    this.#dueAt = 0;
  }
}

/** The recent changes per second of totals. It forgets a total that is left out of a round. */
export class Rates {
  #earlier = new Map();
  #present = new Map();

  beginRound() {
    this.#earlier = this.#present;
    this.#present = new Map();
  }

  /** Notes a total, and gives its rates with the newest last. */
  track(key, total) {
    if (total === undefined) return [];
    const now = performance.now();
    const value = BigInt(total);
    const last = this.#earlier.get(key);
    const change = last ? (Number(value - last.value) * 1000) / (now - last.now) : NaN;
    const rates = [...(last?.rates ?? []), change].filter(Number.isFinite).slice(-CHART_POINTS);
    this.#present.set(key, { now, value, rates });
    return rates;
  }
}

/** One section of the page, which may have further pages. */
export class Panel {
  /** The pages that lead to the one shown. */
  pages = [];
  #next = "";

  constructor(id) {
    this.section = document.getElementById(id);
    this.find("nav")?.addEventListener("click", ({ target }) => {
      if (target.matches(".back")) this.pages.pop();
      else if (target.matches("button") && this.page !== this.#next) this.pages.push(this.#next);
      this.announceChange();
    });
  }

  get page() {
    return this.pages.at(-1) ?? "";
  }

  find(selector) {
    return this.section.querySelector(selector);
  }

  /** Has the page ask again at once. */
  announceChange() {
    dispatchEvent(new Event("choice"));
  }

  /** Shows `content`, or hides the section if there is none. `next` names the next page. */
  show(content, next = "") {
    this.section.hidden = !content;
    this.#next = next;
    fill(this.find(".content"), content ? [content].flat() : []);
    const back = this.pages.length > 0 && element("button.back", "Back");
    const more = next && element("button", "More");
    if (this.find("nav")) fill(this.find("nav"), [back, more].filter(Boolean));
  }
}

/** A panel about the chosen stream. A subclass has `query(choice)` and `draw(answer)`. */
export class StreamPanel extends Panel {
  stream = null;
  #poller;

  constructor(id) {
    super(id);
    this.#poller = new Poller(id, (answer) => {
      if (answer instanceof Error) this.show(element("p.muted", answer.message));
      else this.show(this.draw(answer), answer.next);
    });
    this.find("input")?.addEventListener("input", () => {
      this.pages = [];
      this.announceChange();
    });
  }

  get search() {
    return this.find("input")?.value.trim() ?? "";
  }

  /** Follows `choice`, which has the cluster, the chosen stream, and perhaps a chosen counter. */
  update(choice) {
    if (choice.stream?.name !== this.stream?.name) {
      this.pages = [];
      if (this.find("input")) this.find("input").value = "";
      this.show(null);
    }
    this.stream = choice.stream;
    this.find("h2 span").textContent = this.stream ? `of ${this.stream.name}` : "";

    const query = this.stream && this.query(choice);
    if (query) {
      this.#poller.poll({ stream: this.stream.name, page: this.page, ...query });
    } else {
      this.#poller.stop();
      this.show(null);
    }
  }
}
