/**
 * The TypeScript client of Tallystream, over its HTTP API.
 *
 * `Client` has the methods, and `hold`, `bucket` and `watch` their handles. Under them, `transport`
 * stays with one healthy node, and repeats a call at another when that one fails. A repeat never
 * counts twice. `json` has the shapes of the API's answers, and `results` what is made of them.
 */

export { Bucket, type BucketSettings, type KeyWatchOptions, type PutOptions } from "./bucket.js";
export { Client, type HoldOptions, type StreamSettings, type SumOptions } from "./client.js";
export {
  Conflict,
  HoldEnded,
  LimitExceeded,
  NotApplied,
  NotFound,
  OutcomeUnknown,
  OutOfBounds,
  TallyError,
  Unavailable,
} from "./errors.js";
export { Hold } from "./hold.js";
export type { Amount, Duration, Increment, Moment, Terms } from "./inputs.js";
export type {
  Added,
  Counter,
  Entry,
  HeldCounter,
  HoldState,
  LimitState,
  Sum,
  SumRow,
  Value,
  WindowTotal,
} from "./results.js";
export { escapeToken, unescapeToken } from "./subjects.js";
export type { ClientOptions } from "./transport/settings.js";
export { Watch } from "./watch.js";
