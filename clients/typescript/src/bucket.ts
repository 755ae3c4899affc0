/** Key-value buckets. */

import { unless } from "./errors.js";
import { type Duration, refuseOthers } from "./inputs.js";
import type * as json from "./json.js";
import { type Entry, toEntry, toValue, type Value } from "./results.js";
import { Call, type CallOptions } from "./transport/call.js";
import type { Transport } from "./transport/index.js";
import { Watch } from "./watch.js";

/** A new bucket's settings, under the names of the HTTP API. */
export interface BucketSettings {
  /** How many entries are kept of each key. */
  history?: number;
  /** Entries are removed at this age. */
  ttl?: Duration;
  [setting: string]: unknown;
}

/** A condition that fails throws `Conflict`. */
export interface PutOptions {
  /** The key must have no value. */
  ifAbsent?: boolean;
  /** The key's latest entry must have this revision. */
  ifRevision?: number;
  /** Unless the key is written again, it is removed after this long. */
  ttl?: Duration;
}

export interface KeyWatchOptions {
  /** Begins with all stored entries, and not only with each key's latest. */
  includeHistory?: boolean;
  /** Leaves out markers. */
  ignoreDeletes?: boolean;
  /** Leaves out the present entries. */
  updatesOnly?: boolean;
}

/** The keys of one bucket. A value that is given as text is stored as UTF-8. */
export class Bucket {
  readonly name: string;
  readonly #transport: Transport;

  /** @internal */
  constructor(transport: Transport, name: string) {
    this.#transport = transport;
    this.name = name;
  }

  /** The key's value with its revision, or undefined if it has none. */
  async get(key: string): Promise<Value | undefined> {
    const call = new Call("GET", ["kv", this.name, key]);
    const getting = this.#transport.persist(async (node, signal) => {
      const response = await node.send(call, signal);
      const revision = Number(response.headers.get("etag")?.replace(/\D/g, ""));
      return toValue(key, new Uint8Array(await response.arrayBuffer()), revision);
    });
    return unless("KEY_NOT_FOUND", getting);
  }

  /** Stores a value, and returns its revision. */
  async put(key: string, value: Uint8Array | string, options: PutOptions = {}): Promise<number> {
    const { ifAbsent, ifRevision, ttl, ...others } = options;
    refuseOthers(others);
    const bytes = typeof value === "string" ? new TextEncoder().encode(value) : value;
    if (!(bytes instanceof Uint8Array)) {
      throw new TypeError("a value is a string or a Uint8Array");
    }
    const headers = { ...expecting(ifRevision), ...(ifAbsent && { "if-none-match": "*" }) };
    return this.#write("PUT", key, { query: { ttl }, headers, bytes });
  }

  /** Deletes a key, and with `purge` its history too. It returns the revision of its marker. */
  async delete(
    key: string,
    options: { ifRevision?: number; purge?: boolean } = {},
  ): Promise<number> {
    const { ifRevision, purge, ...others } = options;
    refuseOthers(others);
    return this.#write("DELETE", key, { query: { purge }, headers: expecting(ifRevision) });
  }

  async #write(method: string, key: string, options: CallOptions): Promise<number> {
    const call = new Call(method, ["kv", this.name, key], options);
    const written = await this.#transport.change<{ revision: number }>(
      { stream: `KV_${this.name}` },
      call,
    );
    return written.revision;
  }

  /** The keys under `filter` that have a value, in byte order. */
  async entries(filter = ">"): Promise<Entry[]> {
    const entries = await this.#transport.list<json.KeyEntry>("entries", ["kv", this.name], {
      filter,
    });
    return entries.map(toEntry);
  }

  /**
   * Gives the present entries under `filter`, and then each new one. If the watch falls so far
   * behind that revisions are no longer stored, it throws REVISION_GONE in their place.
   */
  async watch(filter = ">", options: KeyWatchOptions = {}): Promise<Watch<Entry>> {
    const { includeHistory, ignoreDeletes, updatesOnly, ...others } = options;
    refuseOthers(others);
    const query = {
      filter,
      include_history: includeHistory,
      ignore_deletes: ignoreDeletes,
      updates_only: updatesOnly,
    };
    const call = new Call("GET", ["watch", "kv", this.name], { query });
    return Watch.start(this.#transport, call, (data) => toEntry(JSON.parse(data)));
  }
}

function expecting(revision: number | undefined): Record<string, string> {
  return revision === undefined ? {} : { "if-match": `"${revision}"` };
}
