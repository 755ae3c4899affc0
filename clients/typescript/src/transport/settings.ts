/** What a program has said about its cluster. */

import { refuseOthers } from "../inputs.js";

export interface ClientOptions {
  /** The token, for a cluster that asks for one. */
  token?: string;
  /** How long a call is retried. The default is 10,000. */
  timeoutMs?: number;
  /** A node that takes this long over a ping is left. The default is 1,000. */
  pingTimeoutMs?: number;
  /** Another `fetch`, such as one that trusts the cluster's CA. */
  fetch?: typeof fetch;
}

/**
 * A node is asked to wait at most this long for a leader, so that the client soon leaves one that
 * is cut off from the others.
 */
const LEADER_WAIT_MAX_MS = 400;

export class Settings {
  readonly urls: string[];
  readonly timeoutMs: number;
  readonly pingTimeoutMs: number;
  readonly leaderWaitMs: number;
  readonly fetch: typeof fetch;
  /** What every request has. */
  readonly headers = new Headers();

  constructor(servers: string | string[], options: ClientOptions) {
    const {
      token,
      timeoutMs = 10_000,
      pingTimeoutMs = 1000,
      fetch = globalThis.fetch,
      ...others
    } = options;
    refuseOthers(others);
    if (!(timeoutMs > 0 && pingTimeoutMs > 0)) {
      throw new RangeError("a timeout must be more than 0");
    }
    this.urls = (typeof servers === "string" ? servers.split(",") : (servers ?? [])).map(urlOf);
    if (this.urls.length === 0) {
      throw new RangeError("no server was given");
    }

    this.timeoutMs = timeoutMs;
    this.pingTimeoutMs = pingTimeoutMs;
    this.leaderWaitMs = Math.min(LEADER_WAIT_MAX_MS, Math.round(timeoutMs / 8));
    this.fetch = (url, request) => fetch(url, request);
    this.headers.set("tally-leader-wait-ms", String(this.leaderWaitMs));
    if (token) {
      this.headers.set("authorization", `Bearer ${token.trim()}`);
    }
  }
}

/** The URL of a node, with no slash at its end. Without a scheme, it is plain HTTP. */
function urlOf(server: string): string {
  const text = server.trim();
  const url = new URL(text.includes("://") ? text : `http://${text}`);
  if (url.protocol !== "http:" && url.protocol !== "https:") {
    throw new TypeError(`the server ${JSON.stringify(server)} is neither http nor https`);
  }
  return url.origin + url.pathname.replace(/\/$/, "");
}
