/**
 * Takes calls to the cluster, and has each take effect once. From the bottom up:
 *
 * - `node` makes one attempt at one node.
 * - `cluster` tries one node after another, and decides what a failure says about the outcome.
 * - `producers` numbers the calls that change something, so that a repeat gets the first answer.
 * - This file bounds how many calls are under way.
 */

import { errorOf } from "../errors.js";
import { Call, type CallOptions } from "./call.js";
import { Cluster, type Repeat } from "./cluster.js";
import { type Attempt, forJson } from "./node.js";
import { Producers, type Target } from "./producers.js";
import type { Settings } from "./settings.js";

/** The most calls under way, each of which takes a connection. Further calls wait. */
const CALLS_MAX = 64;
/** The most calls that wait. */
const QUEUED_MAX = 100_000;

export class Transport {
  readonly #cluster: Cluster;
  readonly #producers: Producers;
  #calls = 0;
  readonly #queue: (() => void)[] = [];

  constructor(settings: Settings) {
    this.#cluster = new Cluster(settings);
    this.#producers = new Producers(this.#cluster);
  }

  /** Makes an attempt that needs no producer, until it has an answer. */
  persist<T>(attempt: Attempt<T>, repeat: Repeat = "harmless"): Promise<T> {
    return this.#inTurn((deadline) => this.#cluster.persist(attempt, repeat, deadline));
  }

  /** Makes a call that needs no producer, and returns the JSON of its answer. */
  send<T>(call: Call, repeat?: Repeat): Promise<T> {
    return this.persist(forJson<T>(call), repeat);
  }

  /** Makes a call that changes the stream `target`, and returns the JSON of its answer. */
  change<T>(target: Target, call: Call): Promise<T> {
    return this.#inTurn((deadline) => this.#producers.numbered<T>(target, call, deadline));
  }

  /** Reads every page of a listing, whose items are in the field `name`. */
  async list<T>(name: string, path: string[], query: CallOptions["query"]): Promise<T[]> {
    const items: T[] = [];
    let token: string | undefined;
    do {
      const call = new Call("GET", path, { query: { ...query, page_token: token } });
      const page = await this.send<Record<string, unknown>>(call);
      items.push(...(page[name] as T[]));
      token = page.next_page_token as string | undefined;
    } while (token !== undefined);
    return items;
  }

  /** The wait for its turn counts toward the timeout of `work`. */
  async #inTurn<T>(work: (deadline: number) => Promise<T>): Promise<T> {
    const deadline = this.#cluster.deadline();
    if (this.#calls < CALLS_MAX) {
      this.#calls++;
    } else if (this.#queue.length < QUEUED_MAX) {
      await new Promise<void>((resolve) => this.#queue.push(resolve));
    } else {
      throw errorOf({
        reason: "OVERLOADED",
        detail: `${QUEUED_MAX} calls of this client are waiting`,
      });
    }

    try {
      return await work(deadline);
    } finally {
      const next = this.#queue.shift();
      if (next) {
        next();
      } else {
        this.#calls--;
      }
    }
  }
}
