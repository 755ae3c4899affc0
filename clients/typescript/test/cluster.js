/** A cluster from `tally dev`, for the tests. */

import { execFile, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import process from "node:process";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";

/** The longest that a test waits for anything. It ends a hang, and measures no speed. */
export const PATIENCE_MS = 60_000;
const TALLY = process.env.TALLY ?? "tally";

/** Runs `test` with three nodes on free ports, which have the counter stream C on `c.>`. */
export async function withCluster(test) {
  const dev = spawn(TALLY, ["--json", "dev", "--port", "0"], {
    stdio: ["ignore", "pipe", "ignore"],
  });
  const exit = once(dev, "close");
  try {
    const [line] = await once(createInterface({ input: dev.stdout }), "line");
    const cluster = new Cluster(JSON.parse(line));
    await cluster.tally("stream", "add", "C", "--subjects", "c.>", "--counter", "--window", "day");
    await test(cluster);
  } finally {
    dev.kill();
    await exit;
  }
}

class Cluster {
  constructor({ server, nodes }) {
    this.server = server;
    this.nodes = nodes;
  }

  /** Runs a `tally` command against the cluster, and returns its JSON output. */
  async tally(...words) {
    const { stdout } = await promisify(execFile)(TALLY, [
      "--json",
      "--server",
      this.server,
      ...words,
    ]);
    return JSON.parse(stdout);
  }

  async leader() {
    const { cluster } = await this.tally("stream", "info", "C");
    return this.nodes.find((node) => node.id === cluster.leader);
  }

  /** The HTTP addresses of all nodes, beginning with that of `first`. */
  addresses(first = this.nodes[0]) {
    return [first, ...this.nodes.filter((node) => node !== first)].map((node) => node.http_address);
  }
}

/** Sends a signal, and waits until no thread of the node runs. That can take a moment. */
async function halt(node, signal) {
  process.kill(node.pid, signal);
  await waitUntil(() => {
    const threads = spawnSync("ps", ["-L", "-o", "state=", String(node.pid)], { encoding: "utf8" });
    return /^[TZ\s]*$/.test(threads.stdout);
  });
}

export async function whileKilled(node, work) {
  await halt(node, "SIGKILL");
  await work();
}

/** Stops a node's process while `work` runs. Its connections stay open. */
export async function whilePaused(node, work) {
  await halt(node, "SIGSTOP");
  try {
    await work();
  } finally {
    process.kill(node.pid, "SIGCONT");
  }
}

export async function waitUntil(condition) {
  const deadline = Date.now() + PATIENCE_MS;
  while (!(await condition())) {
    if (Date.now() > deadline) {
      throw new Error("the condition never held");
    }
    await sleep(20);
  }
}
