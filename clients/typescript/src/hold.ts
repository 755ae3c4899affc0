/** Holds, which are increments that are undone unless somebody settles them in time. */

import { type Amount, amountText, type Duration } from "./inputs.js";
import type * as json from "./json.js";
import { type HeldCounter, type HoldState, toHeldCounters } from "./results.js";
import { Call } from "./transport/call.js";
import type { Transport } from "./transport/index.js";

/** A hold, as of the last answer about it. */
export class Hold {
  readonly #transport: Transport;
  readonly stream: string;
  readonly id: string;
  state!: HoldState;
  expiresAt!: Date;
  counters!: HeldCounter[];
  /** Whether the last call repeated an earlier add or ending, and so changed nothing. */
  duplicate!: boolean;

  /** @internal */
  constructor(transport: Transport, hold: json.Hold) {
    this.#transport = transport;
    this.stream = hold.stream;
    this.id = hold.id;
    this.#update(hold);
  }

  /**
   * Makes the hold final. A counter that `amounts` leaves out keeps its held amount. What goes
   * beyond a held amount has to pass its bounds and limits, unless `overdraw` is set.
   */
  async settle(
    amounts: Record<string, Amount> = {},
    options: { overdraw?: boolean } = {},
  ): Promise<void> {
    // Anything else would look empty, and the hold would be settled at its full amounts.
    if (Object.prototype.toString.call(amounts) !== "[object Object]") {
      throw new TypeError('the final amounts are an object, as in { "credits.ann": -20n }');
    }
    const list = Object.entries(amounts).map(([subject, amount]) => ({
      subject,
      amount: amountText(amount),
    }));
    await this.#change("settle", { ...options, amounts: list });
  }

  /** Undoes the hold. */
  async release(): Promise<void> {
    await this.#change("release", {});
  }

  /** Keeps the hold open for `ttl` from now. */
  async extend(ttl: Duration): Promise<void> {
    await this.#change("extend", { ttl });
  }

  async #change(action: string, body: object): Promise<void> {
    const call = new Call("POST", ["holds", this.stream, this.id, action], { json: body });
    this.#update(await this.#transport.change({ stream: this.stream }, call));
  }

  #update(hold: json.Hold): void {
    this.state = hold.state;
    this.expiresAt = new Date(hold.expires_at);
    this.counters = toHeldCounters(hold);
    this.duplicate = hold.duplicate ?? false;
  }
}
