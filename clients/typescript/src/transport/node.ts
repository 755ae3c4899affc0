/** One node, and single attempts at calls to it. */

import { errorOf, TallyError, unavailable, unknown } from "../errors.js";
import type { Call } from "./call.js";
import type { Settings } from "./settings.js";

/** Something to do at a node. It has to end when `signal` is aborted. */
export type Attempt<T> = (node: Node, signal: AbortSignal) => Promise<T>;

/** The attempt that sends `call` and reads its answer, which is JSON of the type `T`. */
export function forJson<T>(call: Call): Attempt<T> {
  return async (node, signal) => (await node.send(call, signal)).json();
}

export class Node {
  readonly url: string;
  /** Whether the node has answered since a call to it last broke. */
  isReachable = false;
  hasAnswered = false;
  readonly #settings: Settings;
  #ping: Promise<boolean> | undefined;

  constructor(url: string, settings: Settings) {
    this.url = url;
    this.#settings = settings;
  }

  /** Sends `call`, and throws the error of any answer but a success. */
  async send(call: Call, signal: AbortSignal): Promise<Response> {
    const headers = new Headers(call.headers);
    this.#settings.headers.forEach((value, name) => {
      headers.set(name, value);
    });
    const request: RequestInit = {
      method: call.method,
      body: call.body,
      headers,
      signal,
      redirect: "manual",
    };
    const response = await this.#settings.fetch(this.url + call.target, request);
    this.isReachable = true;
    this.hasAnswered = true;
    if (!response.ok) {
      throw await this.#refusal(response);
    }
    return response;
  }

  async #refusal(response: Response): Promise<TallyError> {
    const text = await response.text();
    if (response.headers.get("content-type") === "application/problem+json") {
      const problem = JSON.parse(text);
      if (typeof problem.reason === "string") {
        return errorOf(problem);
      }
    }
    // This is not a node's answer. A proxy may have passed the request on before it failed.
    const detail = `${this.url} answered ${response.status}`;
    if (response.status >= 500) {
      return unknown(detail);
    }
    return errorOf({ reason: "UNSUPPORTED", detail: `${detail}; is it a node with --http-api?` });
  }

  /** Runs `attempt` until `deadline`, and breaks it off sooner if the node hangs. */
  async attend<T>(attempt: Attempt<T>, deadline: number): Promise<T> {
    const aborter = new AbortController();
    const pingIntervalMs = this.#settings.pingTimeoutMs / 2;
    // A ping can fail after the attempt has returned, and must not then abort a watch's response.
    let isRunning = true;
    const watchdog = setInterval(
      async () => {
        const hangs = performance.now() >= deadline || !(await this.#isAlive());
        if (hangs && isRunning) {
          aborter.abort();
        }
      },
      Math.min(pingIntervalMs, this.#settings.leaderWaitMs),
    );

    try {
      return await attempt(this, aborter.signal);
    } catch (error) {
      if (error instanceof TallyError) {
        throw error;
      }
      this.isReachable = false;
      throw aborter.signal.aborted
        ? unknown(`${this.url} did not answer in time`)
        : this.#broken(error);
    } finally {
      isRunning = false;
      clearInterval(watchdog);
    }
  }

  /** A paused process keeps its connections open, so only a missing answer shows it. */
  #isAlive(): Promise<boolean> {
    this.#ping ??= this.#answersPing().finally(() => {
      this.#ping = undefined;
    });
    return this.#ping;
  }

  async #answersPing(): Promise<boolean> {
    const signal = AbortSignal.timeout(this.#settings.pingTimeoutMs);
    try {
      await (await this.#settings.fetch(`${this.url}/healthz`, { signal })).arrayBuffer();
      return true;
    } catch {
      // A node that is stopping refuses the ping, and still answers the calls that it has.
      return !signal.aborted;
    }
  }

  #broken(error: unknown): TallyError {
    const failure = error as Error & { cause?: Error & { code?: string } };
    const text = failure.cause?.message || failure.cause?.code || failure.message;
    // Node.js and Deno each have their own way to say that no connection was made.
    const wasNotSent =
      NOT_CONNECTED.has(failure.cause?.code) || text.includes("client error (Connect)");
    const hint = this.hasAnswered
      ? ""
      : "; is that a node's --http-listen address, and does it need https?";
    return wasNotSent
      ? unavailable(`cannot connect to ${this.url}: ${text}`)
      : unknown(`the call to ${this.url} broke: ${text}${hint}`);
  }
}

const NOT_CONNECTED = new Set<unknown>([
  "ECONNREFUSED",
  "ENOTFOUND",
  "EAI_AGAIN",
  "UND_ERR_CONNECT_TIMEOUT",
]);
