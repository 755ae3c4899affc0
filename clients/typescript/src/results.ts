/** What calls return, and how that is made from the API's JSON. */

import type * as json from "./json.js";

export type HoldState = json.HoldState;

/** One limit or rate. In a receipt it includes the increment, and in a refusal it does not. */
export interface LimitState {
  /** The limit or the rate as it was given. */
  limit: string;
  /** This and `remaining` are undefined if the stream does not have the limit's total. */
  used: bigint | undefined;
  /** The largest amount that would pass now. */
  remaining: bigint | undefined;
  /** When the window ends, or when the rate's bucket is full again. */
  resetAt: Date | undefined;
}

/** The receipt for an increment. */
export interface Added {
  /** The counter's value just after this increment. */
  val: bigint;
  stream: string;
  seq: number;
  /** The id was seen before. Nothing was added, and `val` and `seq` are those of that time. */
  duplicate: boolean;
  /** One for each limit, and then one for each rate. */
  limits: LimitState[];
}

/** A counter's total in one window. */
export interface WindowTotal {
  every: string;
  start: Date;
  end: Date;
  val: bigint;
}

/** A counter, with the increment that gave it its value. */
export interface Counter {
  subject: string;
  val: bigint;
  stream: string;
  seq: number;
  incr: bigint;
  time: Date;
  /** The sum of the open holds, which `val` includes. A watch leaves this and `windows` out. */
  held: bigint | undefined;
  /** The total in the present window of each kind. */
  windows: WindowTotal[];
}

/** One counter of a hold. */
export interface HeldCounter {
  subject: string;
  /** The amount that is or was held. In a settled hold it is the final amount. */
  amount: bigint;
  val: bigint;
  limits: LimitState[];
}

/** The sum of one group, of one window, or of one group in one window. */
export interface SumRow {
  /** With `groupBy`: the subject, or the chosen tokens joined by dots. */
  group: string | undefined;
  /** With `by`: when the window begins. */
  start: Date | undefined;
  val: bigint;
}

/** A sum over counters, at one point in time. */
export interface Sum {
  total: bigint;
  rows: SumRow[];
  /** In an aggregate, what has changed at unknown times. It is not a part of `total`. */
  unplaced: bigint;
}

/** A key's value. */
export interface Value {
  key: string;
  value: Uint8Array;
  revision: number;
  /** The value as text. It throws if that is not UTF-8. */
  text(): string;
}

/** One revision of a key: a value, or a marker that says that the key has none. */
export interface Entry extends Value {
  operation: json.KeyEntry["operation"];
  created: Date;
}

export function optionalAmount(text: string | undefined): bigint | undefined {
  return text === undefined ? undefined : BigInt(text);
}

function optionalDate(text: string | undefined): Date | undefined {
  return text === undefined ? undefined : new Date(text);
}

export function toLimits(states: json.LimitState[] = []): LimitState[] {
  return states.map((state) => ({
    limit: state.limit,
    used: optionalAmount(state.used),
    remaining: optionalAmount(state.remaining),
    resetAt: optionalDate(state.reset_at),
  }));
}

export function toAdded(ack: json.Ack): Added {
  return {
    val: BigInt(ack.val),
    stream: ack.stream,
    seq: ack.seq,
    duplicate: ack.duplicate ?? false,
    limits: toLimits(ack.limits),
  };
}

export function toCounter(counter: json.Counter): Counter {
  return {
    subject: counter.subject,
    val: BigInt(counter.val),
    stream: counter.stream,
    seq: counter.seq,
    incr: BigInt(counter.incr),
    time: new Date(counter.time),
    held: optionalAmount(counter.held),
    windows: (counter.windows ?? []).map((total) => ({
      every: total.every,
      start: new Date(total.start),
      end: new Date(total.end),
      val: BigInt(total.val),
    })),
  };
}

export function toHeldCounters(hold: json.Hold): HeldCounter[] {
  return hold.counters.map((counter) => ({
    subject: counter.subject,
    amount: BigInt(counter.amount),
    val: BigInt(counter.val),
    limits: toLimits(counter.limits),
  }));
}

export function toSum(sum: json.Sum): Sum {
  return {
    total: BigInt(sum.total),
    rows: sum.rows.map((row) => ({
      group: row.group,
      start: optionalDate(row.start),
      val: BigInt(row.val),
    })),
    unplaced: BigInt(sum.unplaced ?? 0),
  };
}

export function toValue(key: string, value: Uint8Array, revision: number): Value {
  const text = () => new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(value);
  return { key, value, revision, text };
}

export function toEntry(entry: json.KeyEntry): Entry {
  const value =
    entry.value_base64 === undefined
      ? new TextEncoder().encode(entry.value)
      : Uint8Array.from(atob(entry.value_base64), (letter) => letter.charCodeAt(0));
  return {
    ...toValue(entry.key, value, entry.revision),
    operation: entry.operation,
    created: new Date(entry.created),
  };
}
