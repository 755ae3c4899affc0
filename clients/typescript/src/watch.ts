/** Watches, which go on at another node with no gap and no repeat when theirs fails. */

import { errorOf } from "./errors.js";
import type { Call } from "./transport/call.js";
import { pause } from "./transport/cluster.js";
import { EventReader, type ServerEvent } from "./transport/events.js";
import type { Transport } from "./transport/index.js";

/** Gives the present values, and then each new one. Leaving a `for await` over it closes it. */
export class Watch<T> implements AsyncIterable<T> {
  readonly #transport: Transport;
  readonly #call: Call;
  readonly #read: (data: string) => T;
  #events: EventReader | undefined;
  /** The first event, which `start` has waited for. */
  #first: ServerEvent | undefined;
  /** What a call of `initial` had taken when it failed. */
  #kept: T[] = [];
  /** Settles when the latest call of `next` or `initial` has. Each waits for the one before it. */
  #turn: Promise<unknown> = Promise.resolve();
  #isReady = false;
  #isClosed = false;

  private constructor(transport: Transport, call: Call, read: (data: string) => T) {
    this.#transport = transport;
    this.#call = call;
    this.#read = read;
  }

  /**
   * Returns once the starting point is fixed, so that the watch sees every later write.
   * @internal
   */
  static async start<T>(
    transport: Transport,
    call: Call,
    read: (data: string) => T,
  ): Promise<Watch<T>> {
    const watch = new Watch(transport, call, read);
    watch.#first = await watch.#nextEvent();
    return watch;
  }

  /** Takes what is left of the values that the watch began with. Only new ones follow. */
  initial(): Promise<T[]> {
    return this.#inTurn(async () => {
      while (!this.#isReady && !this.#isClosed) {
        this.#kept.push(...(await this.#take()));
      }
      return this.#kept.splice(0);
    });
  }

  /** The next value, or undefined once it is closed. After an error, the next call goes on. */
  next(): Promise<T | undefined> {
    return this.#inTurn(async () => {
      while (!this.#isClosed) {
        const [item] = this.#kept.length > 0 ? this.#kept.splice(0, 1) : await this.#take();
        if (item !== undefined) {
          return item;
        }
      }
      return undefined;
    });
  }

  /** Ends the watch, and with it any loop that waits for its values. */
  close(): void {
    this.#isClosed = true;
    this.#events?.close();
  }

  async *[Symbol.asyncIterator](): AsyncIterator<T> {
    try {
      for (let item = await this.next(); item !== undefined; item = await this.next()) {
        yield item;
      }
    } finally {
      this.close();
    }
  }

  #inTurn<R>(work: () => Promise<R>): Promise<R> {
    const result = this.#turn.then(work);
    this.#turn = result.catch(() => {});
    return result;
  }

  /** Takes one event, and returns the value that it holds, if any. */
  async #take(): Promise<T[]> {
    const event = this.#first ?? (await this.#nextEvent());
    this.#first = undefined;
    if (event?.data === undefined) {
      return [];
    }
    if (event.name === "gone") {
      const { to } = JSON.parse(event.data);
      const detail = `the watch has missed revisions up to ${to}, which are gone`;
      throw errorOf({ reason: "REVISION_GONE", detail });
    }
    this.#isReady ||= event.name === "ready";
    return event.name === "" ? [this.#read(event.data)] : [];
  }

  /** The next event that has a position. It connects again as often as that takes. */
  async #nextEvent(): Promise<ServerEvent | undefined> {
    while (!this.#isClosed) {
      this.#events ??= await this.#connect();
      const event = this.#isClosed ? undefined : await this.#events.next();
      if (event?.id !== undefined) {
        this.#call.headers.set("last-event-id", event.id);
        return event;
      }
      // If the cause of a problem lasts, the next request is refused with it.
      if (event === undefined || event.name === "problem") {
        this.#events.close();
        this.#events = undefined;
        await pause();
      }
    }
    return undefined;
  }

  #connect(): Promise<EventReader> {
    return this.#transport.persist(
      async (node, signal) => new EventReader(await node.send(this.#call, signal)),
    );
  }
}
