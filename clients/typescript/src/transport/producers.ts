/**
 * Producers, under which a call can be sent any number of times and takes effect once.
 *
 * A stream issues a producer, and remembers its answer to each of that producer's sequences. A call
 * has a producer to itself while it lasts, and afterwards that is kept for a later call.
 *
 * A random message id would count once too. But a refusal does not use an id up, so a copy that was
 * stuck in a paused node could still count after its caller had been told of a refusal.
 */

import { NotApplied, Unavailable } from "../errors.js";
import type * as json from "../json.js";
import { covers } from "../subjects.js";
import { Call } from "./call.js";
import { type Cluster, pause } from "./cluster.js";
import { forJson } from "./node.js";

/** A stream, by its name or by a subject that it covers. */
export type Target = { stream: string } | { subject: string };

interface Producer extends json.Producer {
  /** The next unused one. */
  sequence: number;
  usedAt: number;
}

/** A producer that has been idle for this long is dropped. Its stream keeps it much longer. */
const IDLE_TIME_MAX_MS = 60_000;
/** The most idle producers that are kept. */
const IDLE_MAX = 1024;
/** With these, the stream is gone, no longer covers the subject, or has forgotten the producer. */
const OUTDATED = new Set(["STREAM_NOT_FOUND", "NO_STREAM_FOR_SUBJECT", "PRODUCER_EXPIRED"]);

export class Producers {
  readonly #cluster: Cluster;
  /** The most recently used one comes first. */
  #idle: Producer[] = [];

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  /** Repeats `call` until it has an answer, always under the same sequence. */
  async numbered<T>(target: Target, call: Call, deadline: number): Promise<T> {
    for (;;) {
      const reused = this.#takeIdle(target);
      const producer = reused ?? (await this.#open(target, deadline));
      call.headers.set(
        "tally-producer",
        `${producer.producer}:${producer.sequence}:${producer.sequence}`,
      );
      try {
        const answer = await this.#cluster.persist(
          forJson<T>(call),
          "numbered",
          deadline,
          producer.per_node,
        );
        this.#keep(producer);
        return answer;
      } catch (error) {
        if (!(error instanceof NotApplied)) {
          throw error;
        }
        // In per_node mode a producer goes down with its node.
        const isStranded = producer.per_node && error instanceof Unavailable;
        const isOutdated = OUTDATED.has(error.reason);
        if (isStranded || isOutdated) {
          this.#idle = this.#idle.filter((other) => other.stream !== producer.stream);
        } else {
          this.#keep(producer);
        }

        const mayPassWithAnother = isStranded || (isOutdated && reused !== undefined);
        if (!mayPassWithAnother || !this.#cluster.hasTime(deadline)) {
          throw error;
        }
        await pause();
      }
    }
  }

  async #open(target: Target, deadline: number): Promise<Producer> {
    const call = new Call("POST", ["producers"], { json: target });
    const opened = await this.#cluster.persist(forJson<json.Producer>(call), "harmless", deadline);
    return { ...opened, sequence: 0, usedAt: performance.now() };
  }

  #keep(producer: Producer): void {
    this.#idle.unshift({ ...producer, sequence: producer.sequence + 1, usedAt: performance.now() });
    this.#idle.splice(IDLE_MAX);
  }

  #takeIdle(target: Target): Producer | undefined {
    const fits = (producer: Producer) =>
      "stream" in target
        ? producer.stream === target.stream
        : producer.subjects.some((filter) => covers(filter, target.subject));
    const place = this.#idle.findIndex(fits);
    const [producer] = place < 0 ? [] : this.#idle.splice(place, 1);
    return producer && performance.now() - producer.usedAt < IDLE_TIME_MAX_MS
      ? producer
      : undefined;
  }
}
