/** The answers of the HTTP API, as far as the client reads them. Amounts are decimal strings. */

export interface LimitState {
  limit: string;
  used?: string;
  remaining?: string;
  reset_at?: string;
}

export interface Ack {
  stream: string;
  seq: number;
  val: string;
  duplicate?: boolean;
  limits?: LimitState[];
}

export interface Counter {
  subject: string;
  val: string;
  stream: string;
  seq: number;
  incr: string;
  time: string;
  held?: string;
  windows?: { every: string; start: string; end: string; val: string }[];
}

export type HoldState = "open" | "settled" | "released" | "expired";

export interface Hold {
  stream: string;
  id: string;
  state: HoldState;
  expires_at: string;
  counters: { subject: string; amount: string; val: string; limits?: LimitState[] }[];
  duplicate?: boolean;
}

export interface Sum {
  total: string;
  rows: { group?: string; start?: string; val: string }[];
  unplaced?: string;
}

export interface KeyEntry {
  key: string;
  revision: number;
  operation: "PUT" | "DEL" | "PURGE" | "EXPIRED" | "EVICTED";
  created: string;
  value?: string;
  value_base64?: string;
}

export interface Producer {
  producer: string;
  stream: string;
  subjects: string[];
  per_node: boolean;
}

export interface Problem {
  reason: string;
  detail: string;
  val?: string;
  subject?: string;
  limits?: LimitState[];
  retry_after_ms?: number;
  state?: HoldState;
}
