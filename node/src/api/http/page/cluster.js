// The parts of the page that are about the whole cluster: its nodes, streams and sources.

import { age, badge, chart, element, fill, link, number, rate, size, table } from "./elements.js";
import { Panel, Poller, Rates } from "./panel.js";

/** A node's latencies are the means over this long. */
const LATENCY_SPAN_MS = 60_000;
/** A replica that lags by more entries than this is marked. */
const LAG_UNMARKED_MAX = 10;

export const streams = new Panel("streams");
const links = new Panel("links");
const rates = new Rates();

/** The loads that each node has reported within the span, with the newest last. */
let loads = new Map();
const loadPoller = new Poller("nodes", (answer) => {
  const now = performance.now();
  const withEarlier = (load) => {
    const isRecent = (earlier) => now - earlier.now < LATENCY_SPAN_MS;
    // A node counts from zero again when it restarts.
    const isSameRun = (earlier) => earlier.fsync.count <= load.fsync.count;
    const earlier = (loads.get(load.id) ?? []).filter(isRecent).filter(isSameRun);
    return [load.id, [...earlier, { ...load, now }]];
  };
  // A token that may not read all streams gets no loads.
  loads = new Map((answer.items ?? []).map(withEarlier));
});

function meanLatency(first, last) {
  const count = last.count - first.count;
  if (count <= 0) return "idle";
  const millis = (1000 * (last.seconds - first.seconds)) / count;
  return `${millis.toFixed(millis < 10 ? 1 : 0)} ms`;
}

function loadFigures(node) {
  const history = node.online && loads.get(node.id);
  if (!history) return null;
  const first = history[0];
  const last = history.at(-1);
  const figure = (label, text) => element("div", element("dt", label), element("dd", text));
  return element(
    "dl",
    figure("Disk", size(last.used_bytes)),
    figure("Free", size(last.free_bytes)),
    figure("Commit", meanLatency(first.commit, last.commit)),
    figure("Fsync", meanLatency(first.fsync, last.fsync)),
  );
}

function nodeCard(node, cluster) {
  const knowsAllStreams = !cluster.next && streams.pages.length === 0 && node.leads !== null;
  const leads = knowsAllStreams ? `, leads ${node.leads}` : "";
  return element(
    "div.node",
    element("strong", `Node ${node.id}`),
    node.online ? badge("good", "online") : badge("bad", "offline"),
    node.state === "active" ? null : badge("warning", node.state),
    node.online && node.id === cluster.metadata_leader ? badge("plain", "metadata leader") : null,
    element("div.muted", `${node.peer_address} · ${node.replicas} replicas${leads}`),
    loadFigures(node),
  );
}

function replicaBadges({ config, cluster, error }) {
  if (error) return [badge("bad", error)];
  return cluster.replicas.map(({ node, online, lag, joining }) => {
    if (config.counter_mode === "per_node") return badge(online ? "plain" : "bad", node);
    if (node === cluster.leader) return badge("good", `${node} leads`);
    if (!online) return badge("bad", `${node} offline`);
    if (joining) return badge("warning", `${node} joining, lag ${lag}`);
    return lag > LAG_UNMARKED_MAX ? badge("warning", `${node} lag ${lag}`) : badge("plain", node);
  });
}

function streamRow(stream, chosen) {
  const { name, config, state } = stream;
  const mode = config.counter_mode === "single_leader" ? "" : `, ${config.counter_mode}`;
  const kind = config.allow_msg_counter ? `counters${mode}` : config.bucket ? "keys" : "messages";
  const recent = rates.track(`${name} ${stream.created}`, state?.last_seq);
  return [
    link({ stream: name }, stream === chosen, name),
    kind,
    config.subjects.length > 0 ? element("code", config.subjects.join(", ")) : "",
    number(state?.messages),
    size(state?.bytes),
    rate(recent.at(-1)),
    chart(recent),
    replicaBadges(stream),
  ];
}

function sourceRow(stream, source) {
  const condition = source.error ? badge("bad", source.error) : badge("good", "following");
  const skipped = source.skipped ? badge("warning", `${source.skipped} skipped`) : null;
  const contact = source.last_contact ? age(source.last_contact) : "never";
  const follows = `${source.kind} ${source.name}`;
  return [stream.name, follows, number(source.lag), contact, [condition, skipped]];
}

export function drawCluster(cluster, chosen) {
  loadPoller.poll({});
  rates.beginRound();
  const moving = cluster.rebalancing ? ` · rebalancing, ${cluster.moving_streams} on the move` : "";
  document.getElementById("about").textContent =
    `Cluster ${cluster.cluster_name}, from node ${cluster.seen_from} · ${cluster.version}${moving}`;
  const cards = cluster.nodes.map((node) => nodeCard(node, cluster));
  fill(document.getElementById("nodes"), cards);

  const all = cluster.streams ?? [];
  const headings = [
    "Name", "Kind", "Subjects", "#Messages", "#Size", "#Per second", "Trend", "Replicas",
  ];
  const rows = all.map((stream) => streamRow(stream, chosen));
  streams.show(table(headings, rows, cluster.streams ? "No streams." : "Unknown."), cluster.next);

  const sourceRows = (stream) => (stream.sources ?? []).map((source) => sourceRow(stream, source));
  const sources = all.flatMap(sourceRows);
  const sourceHeadings = ["Stream", "Follows", "#Lag", "Last contact", "State"];
  links.show(sources.length > 0 && table(sourceHeadings, sources));
}

/** Takes all that `drawCluster` has drawn off the page. */
export function clearCluster() {
  loadPoller.stop();
  loads.clear();
  streams.show(null);
  links.show(null);
  for (const id of ["about", "nodes"]) document.getElementById(id).replaceChildren();
}
