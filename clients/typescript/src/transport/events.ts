/** Reads the server-sent events of one response. */

/** A node sends something every second, so after this long without a byte it counts as gone. */
const SILENCE_MAX_MS = 3000;

export interface ServerEvent {
  /** This is empty for a counter or an entry. */
  name: string;
  /** This is undefined if the event only moves the position on. */
  data: string | undefined;
  id: string | undefined;
}

export class EventReader {
  readonly #reader: ReadableStreamDefaultReader<Uint8Array>;
  readonly #decoder = new TextDecoder();
  /** The whole events that have not been taken, and the beginning of the next. */
  #blocks: string[] = [];
  #partial = "";

  constructor(response: Response) {
    this.#reader = (response.body as ReadableStream<Uint8Array>).getReader();
  }

  /** The next event, or undefined once the response has ended, has broken or has fallen silent. */
  async next(): Promise<ServerEvent | undefined> {
    while (this.#blocks.length === 0) {
      const bytes = await this.#read();
      if (bytes === undefined) {
        return undefined;
      }
      this.#blocks = (this.#partial + this.#decoder.decode(bytes, { stream: true })).split("\n\n");
      this.#partial = this.#blocks.pop() as string;
    }
    return parse(this.#blocks.shift() as string);
  }

  async #read(): Promise<Uint8Array | undefined> {
    const silence = setTimeout(() => this.close(), SILENCE_MAX_MS);
    try {
      return (await this.#reader.read()).value;
    } catch {
      return undefined;
    } finally {
      clearTimeout(silence);
    }
  }

  close(): void {
    // A response that has already broken cannot be cancelled, and need not be.
    this.#reader.cancel().catch(() => {});
  }
}

/** A node writes each field once, on one line. */
function parse(block: string): ServerEvent {
  const lines = block.split("\n");
  const field = (name: string) =>
    lines.find((line) => line.startsWith(`${name}: `))?.slice(name.length + 2);
  return { name: field("event") ?? "", data: field("data"), id: field("id") };
}
