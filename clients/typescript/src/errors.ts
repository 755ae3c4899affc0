/** The errors of a call. Each is either a `NotApplied` or an `OutcomeUnknown`. */

import type { Problem } from "./json.js";
import { type HoldState, type LimitState, optionalAmount, toLimits } from "./results.js";

/** A call has failed. */
export class TallyError extends Error {
  /** What went wrong, such as "LIMIT_EXCEEDED". Programs decide by this. */
  readonly reason: string;

  constructor(problem: Problem) {
    super(problem.detail);
    this.name = new.target.name;
    this.reason = problem.reason;
  }
}

/**
 * The call may have taken effect, or may still do so.
 *
 * The client has already retried for as long as its timeout allows. Making the call again could
 * count twice, unless it has a `msgId` or a `txnId`.
 */
export class OutcomeUnknown extends TallyError {}

/** The call has had no effect, and never will. */
export class NotApplied extends TallyError {}

/** No node could take the call in time. It is safe to make it again. */
export class Unavailable extends NotApplied {}

/** A stream, a bucket, a counter or a hold does not exist. */
export class NotFound extends NotApplied {}

/** A key or a counter is not as the call expects. */
export class Conflict extends NotApplied {
  /** The counter's value, if that is what differs. */
  readonly val: bigint | undefined;

  constructor(problem: Problem) {
    super(problem);
    this.val = optionalAmount(problem.val);
  }
}

/** The increment would leave its counter below its `min` or above its `max`. */
export class OutOfBounds extends NotApplied {
  /** The counter's value. */
  readonly val: bigint;

  constructor(problem: Problem) {
    super(problem);
    this.val = BigInt(problem.val as string);
  }
}

/** The increment would exceed a limit or a rate. */
export class LimitExceeded extends NotApplied {
  readonly subject: string;
  readonly limits: LimitState[];
  /** The wait after which it would pass, or undefined if it never would. */
  readonly retryAfterMs: number | undefined;

  constructor(problem: Problem) {
    super(problem);
    this.subject = problem.subject as string;
    this.limits = toLimits(problem.limits);
    this.retryAfterMs = problem.retry_after_ms;
  }
}

/** The hold has ended in another way. */
export class HoldEnded extends NotApplied {
  readonly state: HoldState;

  constructor(problem: Problem) {
    super(problem);
    this.state = problem.state as HoldState;
  }
}

const CLASSES = new Map<string, typeof TallyError>([
  ["OUTCOME_UNKNOWN", OutcomeUnknown],
  ["UNAVAILABLE", Unavailable],
  ["OVERLOADED", Unavailable],
  ["LIMIT_EXCEEDED", LimitExceeded],
  ["OUT_OF_BOUNDS", OutOfBounds],
  ["HOLD_ENDED", HoldEnded],
  ["WRONG_LAST_SEQUENCE", Conflict],
  ["WRONG_FENCE", Conflict],
  ["WRONG_VALUE", Conflict],
  ["NO_STREAM_FOR_SUBJECT", NotFound],
]);

/** The error of the class that fits the problem's reason. */
export function errorOf(problem: Problem): TallyError {
  const usual = problem.reason.endsWith("_NOT_FOUND") ? NotFound : NotApplied;
  return new (CLASSES.get(problem.reason) ?? usual)(problem);
}

export function unknown(detail: string): TallyError {
  return errorOf({ reason: "OUTCOME_UNKNOWN", detail });
}

export function unavailable(detail: string): TallyError {
  return errorOf({ reason: "UNAVAILABLE", detail });
}

/** The answer of `call`, or undefined if it is refused with `reason`. */
export async function unless<T>(reason: string, call: Promise<T>): Promise<T | undefined> {
  try {
    return await call;
  } catch (error) {
    if (error instanceof NotApplied && error.reason === reason) {
      return undefined;
    }
    throw error;
  }
}
