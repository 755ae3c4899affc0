// Asks the node for the cluster every second, and lets each part of the page follow.

import { clearCluster, drawCluster, streams } from "./cluster.js";
import { Consumers, Counters, Holds, Keys } from "./lists.js";
import { INTERVAL_MS, Refusal, ask } from "./panel.js";
import { Totals } from "./totals.js";

/** After a key or a click, the page waits this long for another before it asks. */
const TYPING_PAUSE_MS = 150;

const byId = (id) => document.getElementById(id);
const counters = new Counters();
const panels = [counters, new Totals(), new Holds(), new Keys(), new Consumers()];
let latestRound = 0;
let timer = 0;

function draw(cluster) {
  const address = new URLSearchParams(location.hash.slice(1));
  const named = cluster.streams?.find((stream) => stream.name === address.get("stream"));
  const stream = named ?? cluster.streams?.[0];
  const subject = named ? address.get("subject") : null;
  drawCluster(cluster, stream);
  for (const panel of panels) panel.update({ cluster, stream, subject, search: counters.search });
  document.querySelector("main").hidden = false;
}

function clear() {
  document.querySelector("main").hidden = true;
  clearCluster();
  for (const panel of panels) panel.update({});
}

function report(trouble, needsToken) {
  byId("trouble").textContent = trouble ?? "";
  byId("trouble").hidden = !trouble;
  byId("sign-in").hidden = !needsToken;
  byId("sign-out").hidden = needsToken || !sessionStorage.getItem("token");
}

async function refresh() {
  const round = ++latestRound;
  const cluster = await ask("cluster", { page: streams.page }).catch((error) => error);
  if (round !== latestRound) return;

  if (cluster.status === 401) {
    clear();
    report(sessionStorage.getItem("token") && cluster.message, true);
    sessionStorage.removeItem("token");
    return;
  }
  refreshIn(INTERVAL_MS);
  if (cluster instanceof Refusal) {
    report(cluster.message, false);
  } else if (cluster instanceof Error) {
    report("This node does not answer. What is shown is out of date.", false);
  } else {
    draw(cluster);
    report(cluster.trouble, false);
  }
}

/** Plans the next round, and drops the one that is under way. */
function refreshIn(millis) {
  latestRound += 1;
  clearTimeout(timer);
  timer = setTimeout(refresh, millis);
}

addEventListener("choice", () => refreshIn(TYPING_PAUSE_MS));
addEventListener("hashchange", () => {
  const hasCounter = new URLSearchParams(location.hash.slice(1)).has("subject");
  if (hasCounter) byId("totals").scrollIntoView({ block: "nearest" });
  refreshIn(0);
});
byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  // A header cannot hold anything else, and no token does.
  sessionStorage.setItem("token", byId("token").value.trim().replace(/[^!-~]/g, "?"));
  byId("token").value = "";
  refreshIn(0);
});
byId("sign-out").addEventListener("click", () => {
  sessionStorage.removeItem("token");
  refreshIn(0);
});
refresh();
