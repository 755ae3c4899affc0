/**
 * What calls take, and how that is written for the API.
 *
 * Plain JavaScript checks neither types nor the names of options. So they are checked here, and a
 * misspelt limit is never dropped.
 */

/** A whole number. A `number` has to be a safe integer, since a larger one may be rounded. */
export type Amount = bigint | number;

/** A duration with its unit, such as "90s" or "15m". */
export type Duration = string;

/** A time, or text: RFC 3339, or a date, which means midnight in the stream's time zone. */
export type Moment = Date | string;

/** The conditions of an increment. All of them pass, or nothing changes. */
export interface Terms {
  /** The lowest that the new value may be. */
  min?: Amount;
  /** The highest that the new value may be. */
  max?: Amount;
  /** Limits such as "100/minute" or "10000/since:2026-01-17". */
  limits?: string[];
  /** Rates such as "5/1m", or "5/1m:10" with a burst. */
  rates?: string[];
  /** When it counts in the windows. The default is now. */
  time?: Moment;
  /** An id that counts once among the counter's last transactions. */
  txnId?: string;
}

/** One increment of a batch or of a hold. */
export interface Increment extends Terms {
  subject: string;
  amount: Amount;
}

export function amountText(amount: Amount): string {
  if (typeof amount !== "bigint" && typeof amount !== "number") {
    throw new TypeError(`an amount is a bigint or a number, and not of the type ${typeof amount}`);
  }
  if (typeof amount !== "bigint" && !Number.isSafeInteger(amount)) {
    throw new RangeError(
      `an amount is a bigint or a safe integer, and not ${amount}; count in the smallest unit`,
    );
  }
  return amount.toString();
}

export function optionalAmountText(amount: Amount | undefined): string | undefined {
  return amount === undefined ? undefined : amountText(amount);
}

export function momentText(moment: Moment | undefined): string | undefined {
  return moment instanceof Date ? moment.toISOString() : moment;
}

/** An increment as the API takes it. Only those of a batch or a hold have a subject. */
export function incrementJson(increment: Terms & { subject?: string; amount: Amount }): object {
  const { subject, amount, min, max, limits, rates, time, txnId, ...others } = increment;
  refuseOthers(others);
  return {
    subject,
    amount: amountText(amount),
    min: optionalAmountText(min),
    max: optionalAmountText(max),
    limits,
    rates,
    time: momentText(time),
    txn_id: txnId,
  };
}

/** The subject by which the increments find their stream. */
export function firstSubject(increments: Increment[]): string {
  const first = increments[0];
  if (first === undefined) {
    throw new RangeError("there is no increment");
  }
  return first.subject;
}

/** Refuses the options that are left when a call has taken out those that it knows. */
export function refuseOthers(others: object): void {
  const [name] = Object.keys(others);
  if (name !== undefined) {
    throw new TypeError(`there is no option ${JSON.stringify(name)}`);
  }
}
