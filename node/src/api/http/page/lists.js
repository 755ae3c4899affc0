// The lists about the chosen stream: its counters, holds, keys and consumers.

import { age, badge, chart, element, link, number, rate, size, table } from "./elements.js";
import { Rates, StreamPanel } from "./panel.js";

const amountBadge = ({ name, val }) => badge("plain", `${name} `, element("strong", number(val)));

export class Counters extends StreamPanel {
  #rates = new Rates();
  #chosen = null;

  constructor() {
    super("counters");
    const buttons = this.section.querySelectorAll(".orders button");
    for (const button of buttons) {
      button.addEventListener("click", () => {
        for (const other of buttons) other.setAttribute("aria-pressed", other === button);
        this.pages = [];
        this.announceChange();
      });
    }
  }

  query({ stream, subject }) {
    this.#chosen = subject;
    const order = this.find(".orders [aria-pressed=true]").value;
    return stream.config.allow_msg_counter && { filter: this.search, order };
  }

  draw({ items, cut_short_after }) {
    this.#rates.beginRound();
    const headings = ["Subject", "#Value", "#Per second", "Trend", "Parts"];
    const list = table(headings, items.map((counter) => this.#row(counter)), "None.");
    if (!cut_short_after) return list;
    const warning =
      `There was time to read only ${number(cut_short_after)} counters. ` +
      "Narrow them down with a filter, such as usage.acme.>";
    return [element("p.warning", warning), list];
  }

  #row({ subject, texts, val, per_second, parts }) {
    const { name, config } = this.stream;
    const recent = this.#rates.track(`${name} ${subject}`, val);
    let label = element("code", subject);
    if (config.windows?.length) {
      label = link({ stream: name, subject }, subject === this.#chosen, label);
    }
    return [
      [label, ...texts.map((text) => badge("plain", text))],
      element("strong", number(val)),
      rate(per_second ?? recent.at(-1)),
      chart(recent),
      parts.map(amountBadge),
    ];
  }
}

export class Holds extends StreamPanel {
  constructor() {
    super("holds");
  }

  query({ cluster, stream: { config } }) {
    const canHold = config.allow_msg_counter && config.counter_mode === "single_leader";
    return canHold && cluster.level >= 2 && {};
  }

  draw({ items }) {
    if (items.length === 0 && this.pages.length === 0) return null;
    const row = (hold) => [
      element("code", hold.id),
      age(hold.expires_at),
      hold.amounts.map(amountBadge),
    ];
    return table(["Id", "Expires", "Amounts"], items.map(row), "None.");
  }
}

export class Keys extends StreamPanel {
  constructor() {
    super("keys");
  }

  query({ stream }) {
    return stream.config.bucket && { filter: this.search };
  }

  draw({ items }) {
    const row = (entry) => [
      element("code", entry.key),
      element("code", entry.value + (entry.is_cut ? "…" : "")),
      size(entry.bytes),
      number(entry.revision),
      age(entry.created),
    ];
    return table(["Key", "Value", "#Size", "#Revision", "Written"], items.map(row), "None.");
  }
}

export class Consumers extends StreamPanel {
  constructor() {
    super("consumers");
  }

  query({ stream }) {
    return stream.state?.consumer_count > 0 && {};
  }

  draw({ items }) {
    const row = (consumer) => [
      consumer.name,
      element("code", consumer.config.filter_subjects?.join(", ") || ">"),
      number(consumer.num_pending) + (consumer.num_pending_is_partial ? "+" : ""),
      number(consumer.num_ack_pending),
      number(consumer.num_redelivered),
      number(consumer.ack_floor?.stream_seq),
    ];
    const headings = [
      "Name", "Filter", "#Pending", "#Awaiting ack", "#Redelivered", "#Acked up to",
    ];
    return table(headings, items.map(row), "None.");
  }
}
