/** Runs the code on the client's page, which scripts/check-clients has copied beside this file. */

import assert from "node:assert/strict";
import { readFile, writeFile } from "node:fs/promises";
import { test } from "node:test";
import { withCluster } from "./cluster.js";

test("the code in the docs prints what its comments say", () =>
  withCluster(async (cluster) => {
    await cluster.tally("stream", "add", "HITS", "--subjects", "hits.>", "--counter");
    const page = await readFile(new URL("typescript.md", import.meta.url), "utf8");
    const blocks = Array.from(page.matchAll(/```js\n(.*?)```/gs), (match) => match[1]);
    const code = blocks
      .join("\n")
      .replace(/127\.0\.0\.1:762(\d)/g, (_, place) => cluster.addresses()[place]);
    const expected = Array.from(
      code.matchAll(/console\.log\(.*\); \/\/ (.*)/g),
      (match) => match[1],
    );

    const module = new URL("page.js", import.meta.url);
    const printer = `import { format } from "node:util";
      export const printed = [];
      const console = { log: (...values) => printed.push(format(...values)) };`;
    await writeFile(module, `${printer}\n${code}`);
    assert.ok(expected.length > 5);
    assert.deepEqual((await import(module)).printed, expected);
  }));
