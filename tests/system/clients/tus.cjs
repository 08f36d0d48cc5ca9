// tus.cjs ENDPOINT FILE MODE [pause]: uploads FILE with tus-js-client, and prints the upload's URL.
// With `pause` it says "halfway", waits for a line of input, and says "retrying" at its first failure.
// PROTOCOL in the environment names one of its drafts.
const assert = require("node:assert/strict");
const fs = require("node:fs");
const { PassThrough } = require("node:stream");
const tus = require("tus-js-client");

const [endpoint, filename, mode, pause] = process.argv.slice(2);
const chunkSize = 1_000_003, { size } = fs.statSync(filename);
const options = {
  whole: {},
  chunked: { chunkSize },
  parallel: { chunkSize, parallelUploads: 3 },
  deferred: { chunkSize, uploadLengthDeferred: true },
  eager: { chunkSize, uploadDataDuringCreation: true },
  piped: { chunkSize, uploadSize: size },
  overridden: { chunkSize, overridePatchMethod: true },
}[mode];

let patches = 0, creations = 0, failures = 0, paused;
const file = fs.createReadStream(filename);
const upload = new tus.Upload(["deferred", "piped"].includes(mode) ? file.pipe(new PassThrough()) : file, {
  ...options,
  endpoint,
  protocol: process.env.PROTOCOL ?? "tus-v1",
  metadata: { filename, note: "" },
  retryDelays: pause ? Array(600).fill(100) : null,
  onBeforeRequest(request) {
    if (request.getURL() === endpoint) creations++;
    if (pause && request.getMethod() === "PATCH" && ++patches === Math.round(size / chunkSize / 2)) {
      console.log("halfway");
      paused = new Promise((resolve) => process.stdin.once("data", resolve)).then(() => process.stdin.destroy());
    }
    return paused;
  },
  onShouldRetry(error) {
    if (!failures++) console.log("retrying");
    return !error.originalResponse;
  },
  onError(error) {
    throw error;
  },
  onSuccess() {
    assert.equal(creations, mode === "parallel" ? 4 : 1, "an upload was begun again");
    console.log(upload.url);
  },
});
upload.start();
