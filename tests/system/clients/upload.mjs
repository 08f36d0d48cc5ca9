// upload.mjs URL FILE: posts FILE and a field with Node's fetch, and prints the reply.
import { readFile } from "node:fs/promises";
import { basename } from "node:path";

const [url, path] = process.argv.slice(2);
const body = new FormData();
body.append("title", "Größe ✓");
body.append("file", new Blob([await readFile(path)]), basename(path));
process.stdout.write(await (await fetch(url, { method: "POST", body })).text());
