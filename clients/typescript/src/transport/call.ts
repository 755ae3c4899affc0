/** One request of the API, in the form in which it can be sent to any node. */

type Query = Record<string, string | number | boolean | undefined>;

export interface CallOptions {
  query?: Query;
  json?: object;
  bytes?: Uint8Array;
  msgId?: string;
  headers?: Record<string, string>;
}

export class Call {
  readonly method: string;
  /** The path and the query. */
  readonly target: string;
  readonly headers: Headers;
  readonly body: string | ArrayBuffer | undefined;

  /** It throws here what `fetch` would throw, where that would look like a broken connection. */
  constructor(method: string, path: string[], options: CallOptions = {}) {
    this.method = method;
    this.target = `/v1/${path.map(pathSegment).join("/")}${queryText(options.query ?? {})}`;
    this.headers = new Headers(options.headers);
    if (options.msgId !== undefined) {
      this.headers.set("idempotency-key", `"${asHeaderBytes(options.msgId)}"`);
    }
    if (options.json) {
      this.headers.set("content-type", "application/json");
      this.body = JSON.stringify(options.json);
    } else {
      // With a copy, every attempt sends the same bytes, whatever the caller does with its own.
      this.body = options.bytes && new Uint8Array(options.bytes).buffer;
    }
  }
}

export function pathSegment(text: string): string {
  // A URL cannot hold these, however they are escaped. The request would go to another route.
  if (text === "" || text === "." || text === "..") {
    throw new RangeError(`${JSON.stringify(text)} cannot be a subject, a key, a name or an id`);
  }
  return encodeURIComponent(text);
}

function queryText(query: Query): string {
  const pairs = Object.entries(query).filter(([, value]) => value !== undefined);
  const text = new URLSearchParams(pairs.map(([name, value]) => [name, String(value)])).toString();
  return text && `?${text}`;
}

/** A header takes one byte for each character, and a node reads those bytes as UTF-8. */
function asHeaderBytes(text: string): string {
  if (typeof text !== "string" || /\p{Cc}/u.test(text)) {
    throw new TypeError("an id is text, with no control character");
  }
  return Array.from(new TextEncoder().encode(text), (byte) => String.fromCharCode(byte)).join("");
}
