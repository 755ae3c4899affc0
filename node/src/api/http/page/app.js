// Asks the node every second, and draws what it says. The token stays in this tab.

import { CHART_POINTS, age, badge, chart, element, number, rate, size, table } from "./elements.js";

const INTERVAL_MS = 1000;
const byId = (id) => document.getElementById(id);

/** For each list, the pages that lead to the one shown. */
const pages = { streams: [], counters: [], keys: [], consumers: [] };
/** The rates of what is shown, and of what was shown in the round before. */
let [series, earlierSeries] = [new Map(), new Map()];
let [round, timer] = [0, 0];

class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

async function ask(route, list, stream = "") {
  const filter = byId(list).querySelector("input")?.value.trim() ?? "";
  const query = new URLSearchParams({ stream, filter, page: pages[list].at(-1) ?? "" });
  const token = sessionStorage.getItem("token");
  const response = await fetch(`dashboard/${route}?${query}`, {
    headers: token ? { authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(10 * INTERVAL_MS),
  });
  const answer = await response.json();
  if (!response.ok) throw new Refusal(response.status, answer.error.message);
  return answer;
}

/** Notes a total, and gives its recent changes per second. */
function track(key, total) {
  if (total === undefined) return [];
  const [now, value, last] = [performance.now(), BigInt(total), earlierSeries.get(key)];
  const change = last ? (Number(value - last.value) * 1000) / (now - last.now) : NaN;
  const rates = [...(last?.rates ?? []), change].filter(Number.isFinite).slice(-CHART_POINTS);
  series.set(key, { now, value, rates });
  return rates;
}

/** Leaves alone what has not changed, and what the user is selecting. */
function fill(place, ...content) {
  const selection = getSelection();
  const isSame = content.length === place.children.length && content.every((it, at) => it.isEqualNode(place.children[at]));
  if (!isSame && (selection.isCollapsed || !place.contains(selection.anchorNode))) place.replaceChildren(...content);
}

function show(list, content, next) {
  const section = byId(list);
  section.hidden = !content;
  fill(section.querySelector(".content"), ...(content ? [content] : []));
  const nav = section.querySelector("nav");
  if (!nav) return;
  nav.dataset.next = next ?? "";
  fill(nav, ...[pages[list].length > 0 && element("button.back", "Back"), next && element("button", "More")].filter(Boolean));
}

function nodeCard(node, cluster) {
  const leads = cluster.next || pages.streams.length || node.leads === null ? "" : `, leads ${node.leads}`;
  return element(
    "div.node",
    element("strong", `Node ${node.id}`),
    node.online ? badge("good", "online") : badge("bad", "offline"),
    node.state === "active" ? null : badge("warning", node.state),
    node.online && node.id === cluster.metadata_leader ? badge("plain", "metadata leader") : null,
    element("div.muted", `${node.peer_address} · ${node.replicas} replicas${leads}`),
  );
}

function replicaBadges({ config, cluster, error }) {
  if (error) return [badge("bad", error)];
  return cluster.replicas.map(({ node, online, lag, joining }) => {
    if (config.counter_mode === "per_node") return badge(online ? "plain" : "bad", node);
    if (node === cluster.leader) return badge("good", `${node} leads`);
    if (!online) return badge("bad", `${node} offline`);
    return joining || lag > 10 ? badge("warning", `${node} ${joining ? "joining, " : ""}lag ${lag}`) : badge("plain", node);
  });
}

function streamRow(stream, chosen) {
  const { name, config, state } = stream;
  const link = element(stream === chosen ? "a.chosen" : "a", name);
  link.href = `#${new URLSearchParams({ stream: name })}`;
  const mode = config.counter_mode === "single_leader" ? "" : `, ${config.counter_mode}`;
  const holds = config.allow_msg_counter ? `counters${mode}` : config.bucket ? "keys" : "messages";
  const rates = track(`stream ${name} ${stream.created}`, state?.last_seq);
  const subjects = element("code", config.subjects.join(", "));
  return [link, holds, subjects, number(state?.messages), size(state?.bytes), rate(rates), chart(rates), replicaBadges(stream)];
}

function sourceRow(stream, source) {
  const condition = source.error ? badge("bad", source.error) : badge("good", "following");
  const skipped = source.skipped ? badge("warning", `${source.skipped} skipped`) : null;
  const contact = source.last_contact ? age(source.last_contact) : "never";
  return [stream.name, `${source.kind} ${source.name}`, number(source.lag), contact, [condition, skipped]];
}

/** What each list about one stream applies to, and its headings and rows. */
const details = {
  counters: {
    fits: (stream) => stream.config.allow_msg_counter,
    headings: ["Subject", "#Value", "#Per second", "Last minute", "Sources or portions"],
    row(counter, stream) {
      const rates = track(`counter ${stream.name} ${counter.subject}`, counter.val);
      const parts = counter.parts.map((part) => badge("plain", `${part.name} `, element("strong", number(part.val))));
      return [element("code", counter.subject), element("strong", number(counter.val)), rate(rates), chart(rates), parts];
    },
  },
  keys: {
    fits: (stream) => stream.config.bucket,
    headings: ["Key", "Value", "#Size", "#Revision", "Written"],
    row: (entry) => [
      element("code", entry.key),
      element("code", entry.value + (entry.is_cut ? "…" : "")),
      size(entry.bytes),
      number(entry.revision),
      age(entry.created),
    ],
  },
  consumers: {
    fits: (stream) => stream.state?.consumer_count > 0,
    headings: ["Name", "Filter", "#Pending", "#Awaiting ack", "#Redelivered", "#Acked up to"],
    row: (consumer) => [
      consumer.name,
      element("code", consumer.config.filter_subjects?.join(", ") || ">"),
      number(consumer.num_pending) + (consumer.num_pending_is_partial ? "+" : ""),
      number(consumer.num_ack_pending),
      number(consumer.num_redelivered),
      number(consumer.ack_floor?.stream_seq),
    ],
  },
};

function draw(cluster, chosen, answers) {
  [series, earlierSeries] = [new Map(), series];
  const streams = cluster.streams ?? [];
  const moving = cluster.rebalancing ? ` · rebalancing, ${cluster.moving_streams} on the move` : "";
  byId("about").textContent = `Cluster ${cluster.cluster_name}, from node ${cluster.seen_from} · ${cluster.version}${moving}`;
  fill(byId("nodes"), ...cluster.nodes.map((node) => nodeCard(node, cluster)));
  const headings = ["Name", "Holds", "Subjects", "#Messages", "#Size", "#Per second", "Last minute", "Replicas"];
  const none = cluster.streams ? "No streams." : "Unknown.";
  show("streams", table(headings, streams.map((stream) => streamRow(stream, chosen)), none), cluster.next);
  const sources = streams.flatMap((stream) => (stream.sources ?? []).map((source) => sourceRow(stream, source)));
  show("links", sources.length > 0 && table(["Stream", "Follows", "#Lag", "Last contact", "State"], sources));
  for (const [list, answer] of answers) {
    const { headings, row } = details[list];
    byId(list).querySelector("h2 span").textContent = chosen ? `of ${chosen.name}` : "";
    if (answer instanceof Error) show(list, element("p.muted", answer.message));
    else show(list, answer && table(headings, answer.items.map((item) => row(item, chosen)), "None."), answer?.next);
  }
}

function report(trouble, needsToken) {
  byId("trouble").textContent = trouble ?? "";
  byId("trouble").hidden = !trouble;
  byId("sign-in").hidden = !needsToken;
  byId("sign-out").hidden = needsToken || !sessionStorage.getItem("token");
}

async function refresh() {
  clearTimeout(timer);
  const mine = ++round;
  try {
    const cluster = await ask("cluster", "streams");
    const name = new URLSearchParams(location.hash.slice(1)).get("stream");
    const chosen = cluster.streams?.find((stream) => stream.name === name) ?? cluster.streams?.[0];
    const look = async ([list, { fits }]) => [list, chosen && fits(chosen) ? await ask(list, list, chosen.name).catch((e) => e) : null];
    const answers = await Promise.all(Object.entries(details).map(look));
    if (mine !== round) return;
    draw(cluster, chosen, answers);
    document.querySelector("main").hidden = false;
    report(cluster.trouble, false);
  } catch (error) {
    if (mine !== round) return;
    if (error.status === 401) {
      document.querySelector("main").hidden = true;
      document.querySelectorAll("#nodes, .content, h2 span, #about").forEach((place) => place.replaceChildren());
      report(sessionStorage.getItem("token") && error.message, true);
      return sessionStorage.removeItem("token");
    }
    report(error instanceof Refusal ? error.message : "This node does not answer. What is shown is out of date.", false);
  }
  timer = setTimeout(refresh, INTERVAL_MS);
}

for (const list of Object.keys(pages)) {
  const nav = byId(list).querySelector("nav");
  nav.addEventListener("click", ({ target }) => {
    if (target.matches(".back")) pages[list].pop();
    else if (target.matches("button")) pages[list].push(nav.dataset.next);
    refresh();
  });
  byId(list).querySelector("input")?.addEventListener("change", () => {
    pages[list] = [];
    refresh();
  });
}
addEventListener("hashchange", () => {
  Object.keys(details).forEach((list) => (pages[list] = []));
  document.querySelectorAll("h2 input").forEach((input) => (input.value = ""));
  refresh();
});
byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  // A header cannot hold anything else, and no token does.
  sessionStorage.setItem("token", byId("token").value.trim().replace(/[^!-~]/g, "?"));
  byId("token").value = "";
  refresh();
});
byId("sign-out").addEventListener("click", () => {
  sessionStorage.removeItem("token");
  refresh();
});
refresh();
