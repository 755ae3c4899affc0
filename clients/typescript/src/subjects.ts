/** Subjects, which are tokens joined by dots. */

/** This stands for the empty text, since a token cannot be empty. */
const EMPTY_TEXT = "%";

/** Makes one token of any text, such as an e-mail address, as `tally subject escape` does. */
export function escapeToken(text: string): string {
  const spelt = (sign: string) => `%${sign.charCodeAt(0).toString(16).toUpperCase()}`;
  return encodeURIComponent(text).replace(/[.!*'()]/g, spelt) || EMPTY_TEXT;
}

/** The text of which `escapeToken` has made `token`. It throws a URIError if there is none. */
export function unescapeToken(token: string): string {
  const text = token === EMPTY_TEXT ? "" : decodeURIComponent(token);
  if (escapeToken(text) !== token) {
    throw new URIError(`${JSON.stringify(token)} is not an escaped token`);
  }
  return text;
}

/** Whether `filter` covers `subject`. `*` stands for one token, and a last `>` for one or more. */
export function covers(filter: string, subject: string): boolean {
  const wanted = filter.split(".");
  const tokens = subject.split(".");
  const fitsLength =
    wanted.at(-1) === ">" ? tokens.length >= wanted.length : tokens.length === wanted.length;
  return (
    fitsLength &&
    wanted.every((token, place) => token === "*" || token === ">" || token === tokens[place])
  );
}
