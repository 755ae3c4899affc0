/** The client, with its methods for counters, holds, sums, streams and buckets. */

import { Bucket, type BucketSettings } from "./bucket.js";
import { errorOf, unless } from "./errors.js";
import { Hold } from "./hold.js";
import {
  type Amount,
  amountText,
  type Duration,
  firstSubject,
  type Increment,
  incrementJson,
  type Moment,
  momentText,
  optionalAmountText,
  refuseOthers,
  type Terms,
} from "./inputs.js";
import type * as json from "./json.js";
import { type Added, type Counter, type Sum, toAdded, toCounter, toSum } from "./results.js";
import { Call, pathSegment } from "./transport/call.js";
import { Transport } from "./transport/index.js";
import { type ClientOptions, Settings } from "./transport/settings.js";
import { Watch } from "./watch.js";

/** A stream's settings, under the names of the HTTP API. */
export interface StreamSettings {
  name: string;
  subjects?: string[];
  /** Makes each of its subjects a counter. */
  allow_msg_counter?: boolean;
  windows?: { every: string; keep?: Duration }[];
  time_zone?: string;
  [setting: string]: unknown;
}

export interface HoldOptions {
  /** How long the hold stays open. */
  ttl: Duration;
  /** A repeat of an id changes nothing, and gives that hold. The default is a random id. */
  id?: string;
}

/** A `stream` is needed only if several have the same subjects. */
interface Scope {
  stream?: string;
}

export interface SumOptions extends Scope {
  /** Sums the totals of the windows from this time on, and not the values. */
  from?: Moment;
  /** Ends just before this time. The default is the end of the present window. */
  to?: Moment;
  /** Gives a row for each window of this kind, such as "day". */
  by?: string;
  /** Gives a row for each group that shares the tokens at these positions, counted from 1. */
  groupBy?: number | number[] | "subject";
  /** Keeps only so many rows, the largest first. */
  top?: number;
}

/** The client's own retries count once. With a `msgId`, so does a repeat of the whole call. */
interface Once {
  msgId?: string;
}

/** One is enough for a program. It connects when it is first used, and needs no closing. */
export class Client {
  readonly #transport: Transport;

  /** `servers` are the nodes' HTTP addresses or URLs, as a list or with commas between them. */
  constructor(servers: string | string[], options: ClientOptions = {}) {
    this.#transport = new Transport(new Settings(servers, options));
  }

  /** Adds `amount` to a counter, if that passes the terms. */
  async incr(subject: string, amount: Amount = 1n, options: Terms & Once = {}): Promise<Added> {
    const { msgId, ...terms } = options;
    const call = new Call("POST", ["counters", subject], {
      json: incrementJson({ ...terms, amount }),
      msgId,
    });
    return toAdded(await this.#transport.change({ subject }, call));
  }

  /** Makes several increments in one stream, all or none. */
  async batch(increments: Increment[], options: Once = {}): Promise<Added[]> {
    const { msgId, ...others } = options;
    refuseOthers(others);
    const body = { increments: increments.map(incrementJson) };
    const call = new Call("POST", ["batches"], { json: body, msgId });
    const acks = await this.#transport.change<json.Ack[]>(
      { subject: firstSubject(increments) },
      call,
    );
    return acks.map(toAdded);
  }

  /** Gives the answer that `batch` would give, or throws its refusal, and changes nothing. */
  async dryRun(increments: Increment[]): Promise<Added[]> {
    const body = { increments: increments.map(incrementJson) };
    const call = new Call("POST", ["batches"], { json: body, query: { dry_run: true } });
    return (await this.#transport.send<json.Ack[]>(call)).map(toAdded);
  }

  /** A counter as it is, or as it was `at` a time. It is undefined before its first increment. */
  async get(subject: string, options: Scope & { at?: Moment } = {}): Promise<Counter | undefined> {
    const call = new Call("GET", ["counters", subject], {
      query: { ...options, at: momentText(options.at) },
    });
    const counter = await unless("COUNTER_NOT_FOUND", this.#transport.send<json.Counter>(call));
    return counter && toCounter(counter);
  }

  /** A counter's value, which is 0 before its first increment. */
  async value(subject: string, options: Scope = {}): Promise<bigint> {
    return (await this.get(subject, options))?.val ?? 0n;
  }

  /** The counters under `filter`, in the order of their streams and subjects. */
  async counters(filter = ">", options: Scope = {}): Promise<Counter[]> {
    const counters = await this.#transport.list<json.Counter>("counters", ["counters"], {
      ...options,
      filter,
    });
    return counters.map(toCounter);
  }

  /** Gives a counter a value, and returns its previous one. This counts in no window. */
  async set(subject: string, value: Amount, options: { ifValue?: Amount } = {}): Promise<bigint> {
    const { ifValue, ...others } = options;
    refuseOthers(others);
    const body = { value: amountText(value), if_value: optionalAmountText(ifValue) };
    return this.#replace(subject, new Call("PUT", ["counters", subject], { json: body }));
  }

  /** Sets a counter to zero, removes its stored increments, and returns its previous value. */
  async reset(subject: string): Promise<bigint> {
    return this.#replace(subject, new Call("POST", ["counters", subject, "reset"]));
  }

  async #replace(subject: string, call: Call): Promise<bigint> {
    return BigInt((await this.#transport.change<{ previous: string }>({ subject }, call)).previous);
  }

  /** Removes a counter, with its stored increments and its totals. */
  async delete(subject: string): Promise<void> {
    await this.#transport.change({ subject }, new Call("DELETE", ["counters", subject]));
  }

  /** Sums the values of the counters under `filter`, or their totals over a span of time. */
  async sum(filter: string, options: SumOptions = {}): Promise<Sum> {
    const { from, to, by, groupBy, top, stream, ...others } = options;
    refuseOthers(others);
    const query = {
      filter,
      from: momentText(from),
      to: momentText(to),
      by,
      top,
      stream,
      group_by: groupBy?.toString(),
    };
    return toSum(await this.#transport.send(new Call("GET", ["sums"], { query })));
  }

  /** Gives the present counters under `filter`, and then each new value. */
  async watch(filter = ">", options: Scope = {}): Promise<Watch<Counter>> {
    const call = new Call("GET", ["watch", "counters"], { query: { ...options, filter } });
    return Watch.start(this.#transport, call, (data) => toCounter(JSON.parse(data)));
  }

  /** Makes the increments now, all or none, and undoes them after `ttl` unless it is settled. */
  async hold(increments: Increment[], options: HoldOptions): Promise<Hold> {
    if (!options?.ttl) {
      throw new TypeError('a hold needs a ttl, as in { ttl: "15m" }');
    }
    const id = options.id ?? crypto.randomUUID();
    // An id that no path can hold is refused now, and not only when the hold is to be ended.
    pathSegment(id);
    const call = new Call("POST", ["holds"], {
      json: { ...options, id, increments: increments.map(incrementJson) },
    });
    return new Hold(
      this.#transport,
      await this.#transport.change({ subject: firstSubject(increments) }, call),
    );
  }

  /**
   * Runs `work` under a hold. That is released if `work` throws, and otherwise settled at the held
   * amounts, unless `work` has ended it.
   */
  async withHold<T>(
    increments: Increment[],
    options: HoldOptions,
    work: (hold: Hold) => T | Promise<T>,
  ): Promise<T> {
    const hold = await this.hold(increments, options);
    // The repeat of an id gives the hold as it is now, and the work must not run without one.
    if (hold.state !== "open") {
      const detail = `hold ${JSON.stringify(hold.id)} is already ${hold.state}`;
      throw errorOf({ reason: "HOLD_ENDED", detail, state: hold.state });
    }

    let result: T;
    try {
      result = await work(hold);
    } catch (error) {
      // The work's own error matters more, and a hold that cannot be released ends with its TTL.
      if (hold.state === "open") {
        await hold.release().catch(() => {});
      }
      throw error;
    }
    if (hold.state === "open") {
      await hold.settle();
    }
    return result;
  }

  /** A hold that any process has added. It may have ended. */
  async getHold(stream: string, id: string): Promise<Hold> {
    return new Hold(
      this.#transport,
      await this.#transport.send(new Call("GET", ["holds", stream, id])),
    );
  }

  /** The open holds of a stream, in the order of their deadlines. */
  async holds(stream: string): Promise<Hold[]> {
    const holds = await this.#transport.list<json.Hold>("holds", ["holds", stream], {});
    return holds.map((hold) => new Hold(this.#transport, hold));
  }

  /** Creates a stream, unless it exists with the same settings. */
  async createStream(settings: StreamSettings): Promise<void> {
    await this.#transport.send(new Call("POST", ["streams"], { json: settings }), "idempotent");
  }

  /** Fixes the totals that end by `before` for ever, and returns that time. */
  async closePeriod(stream: string, before: Moment): Promise<Date> {
    const call = new Call("POST", ["streams", stream, "close"], {
      json: { before: momentText(before) },
    });
    const closed = await this.#transport.send<{ closed_before: string }>(call, "idempotent");
    return new Date(closed.closed_before);
  }

  /** Creates a bucket, unless it exists with the same settings. */
  async createBucket(name: string, settings: BucketSettings = {}): Promise<Bucket> {
    await this.#transport.send(
      new Call("POST", ["buckets"], { json: { ...settings, name } }),
      "idempotent",
    );
    return this.bucket(name);
  }

  /** A handle to a bucket. Whether that exists shows when it is used. */
  bucket(name: string): Bucket {
    return new Bucket(this.#transport, name);
  }
}
