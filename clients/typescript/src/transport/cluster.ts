/** The retry loop, which tries one node after another until a call has its answer. */

import { OutcomeUnknown, type TallyError, Unavailable, unavailable, unknown } from "../errors.js";
import { type Attempt, Node } from "./node.js";
import type { Settings } from "./settings.js";

/**
 * What the answer to a repeat means, after an attempt whose outcome is unknown.
 *
 * - `harmless`: the call changes nothing that matters, so the earlier attempt is ignored.
 * - `idempotent`: a repeat changes nothing more. If it is refused, the first may still stand.
 * - `numbered`: the call has a producer's sequence, so a repeat gets the first attempt's answer.
 */
export type Repeat = "harmless" | "idempotent" | "numbered";

/** The pause between a failed attempt and the next. */
const RETRY_PAUSE_MS = 15;
/** A node that owes the answer to a write for this long is left, even if it answers pings. */
const SILENCE_MAX_MS = 3000;
/**
 * A client that has never had an answer gives up after this long, because a wrong address is then
 * more likely than an outage.
 */
const FIRST_CONTACT_TIMEOUT_MS = 2000;

/** With these, the same request may fare differently on another try. */
const TRANSIENT = new Set(["OUTCOME_UNKNOWN", "UNAVAILABLE", "OVERLOADED"]);
/** With these, the stream has not looked for an earlier copy of the request, or no longer can. */
const UNSEEN = new Set([
  "UNAUTHENTICATED",
  "PERMISSION_DENIED",
  "DISK_FULL",
  "MEMORY_FULL",
  "UNSUPPORTED",
  "UPGRADE_REQUIRED",
  "PRODUCER_EXPIRED",
  "STREAM_NOT_FOUND",
]);

export function pause(): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, RETRY_PAUSE_MS));
}

/** The nodes of one client. It stays with a node for as long as that serves. */
export class Cluster {
  readonly #settings: Settings;
  readonly #nodes: Node[];
  #current = 0;
  #lastFailure = "the calls before it took too long";

  constructor(settings: Settings) {
    this.#settings = settings;
    this.#nodes = settings.urls.map((url) => new Node(url, settings));
  }

  /** The deadline of a call that begins now. */
  deadline(): number {
    return performance.now() + this.#settings.timeoutMs;
  }

  /**
   * Whether a node would have time to refuse an attempt. One that the deadline cuts short leaves
   * the outcome unknown, so it is better not to begin it.
   */
  hasTime(deadline: number): boolean {
    return performance.now() + 3 * this.#settings.leaderWaitMs < deadline;
  }

  /**
   * Makes `attempt` at one node after another, until one gives a final answer. With
   * `onlyIfUnknown`, it gives up at once while no attempt can have been applied.
   */
  async persist<T>(
    attempt: Attempt<T>,
    repeat: Repeat,
    deadline: number,
    onlyIfUnknown = false,
  ): Promise<T> {
    const started = performance.now();
    let mayHaveApplied = false;
    let cause: TallyError | undefined;

    for (let attempts = 1; this.hasTime(deadline); attempts++) {
      const place = this.#current;
      const node = this.#nodes[place] as Node;
      const limit = repeat === "numbered" ? performance.now() + SILENCE_MAX_MS : deadline;
      try {
        return await node.attend(attempt, Math.min(limit, deadline));
      } catch (thrown) {
        const error = thrown as TallyError;
        if (!TRANSIENT.has(error.reason)) {
          throw finalError(error, repeat, mayHaveApplied);
        }
        mayHaveApplied ||= error instanceof OutcomeUnknown && repeat !== "harmless";
        // What one node has said tells more than that another cannot be reached.
        if (cause === undefined || node.isReachable) {
          cause = error;
          this.#lastFailure = error.message;
        }
      }

      // Concurrent calls fail together, and only the first of them moves the client on.
      if (this.#current === place) {
        this.#current = (place + 1) % this.#nodes.length;
      }
      const seemsAbsent = attempts >= this.#nodes.length && this.#isUnheardOfSince(started);
      if (seemsAbsent || (onlyIfUnknown && !mayHaveApplied)) {
        break;
      }
      await pause();
    }

    const message = cause?.message ?? this.#lastFailure;
    if (mayHaveApplied) {
      throw unknown(message);
    }
    throw cause instanceof Unavailable ? cause : unavailable(message);
  }

  #isUnheardOfSince(started: number): boolean {
    const hasAnswered = this.#nodes.some((node) => node.hasAnswered);
    return !hasAnswered && performance.now() - started > FIRST_CONTACT_TIMEOUT_MS;
  }
}

/** What the refusal of the last attempt says about the whole call. */
function finalError(refusal: TallyError, repeat: Repeat, mayHaveApplied: boolean): TallyError {
  // If the stream itself refuses a numbered call, that is its answer to every attempt.
  const refusesAll = repeat === "numbered" && !UNSEEN.has(refusal.reason);
  if (mayHaveApplied && !refusesAll) {
    return new OutcomeUnknown({ reason: refusal.reason, detail: refusal.message });
  }
  return refusal;
}
