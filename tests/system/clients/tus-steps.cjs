// tus-steps.cjs ENDPOINT FILE MODE: uploads FILE with tus-js-client under its own rules for retries,
// through a proxy, and prints each request's method and status, and at last "done".
//
// Before each request it reads lines of input up to a "go". Once the input has ended, it just goes on.
//   stall    the proxy drops what the next request sends beyond its first bytes
//   connect  it opens two connections in advance, as a proxy with a pool has
//   cut      it closes all its connections
// In the mode `twice` the file is sent in parallel pieces, and then again with other metadata.
const { once } = require("node:events");
const fs = require("node:fs");
const net = require("node:net");
const readline = require("node:readline");
const tus = require("tus-js-client");

const [target, filename, mode] = process.argv.slice(2);
const endpoint = new URL(target), serverPort = endpoint.port;
const sockets = new Set(), pool = [];
let allowance = Infinity;

function track(socket) {
  sockets.add(socket.on("error", () => {}).on("close", () => sockets.delete(socket)));
  return socket;
}
const connect = () => track(net.connect(serverPort, "127.0.0.1"));

const proxy = net.createServer((near) => {
  const far = pool.pop() ?? connect();
  far.on("error", () => near.destroy()).pipe(track(near));
  near.on("close", () => far.destroy()).on("data", (bytes) => {
    far.write(bytes.subarray(0, Math.min(allowance, bytes.length)));
    allowance = Math.max(allowance - bytes.length, 0);
  });
});

const commands = {
  stall: () => { allowance = 100_000; },
  connect() {
    pool.push(connect(), connect());
    return Promise.all(pool.map((socket) => once(socket, "connect")));
  },
  cut: () => sockets.forEach((socket) => socket.destroy()),
};
const input = readline.createInterface({ input: process.stdin })[Symbol.asyncIterator]();

async function awaitGo() {
  for (let line; !(line = await input.next()).done && line.value !== "go";) {
    await commands[line.value]();
    console.log(line.value);
  }
}

async function upload(note) {
  let onSuccess, onError;
  const done = new Promise((...settle) => { [onSuccess, onError] = settle; });
  const upload = new tus.Upload(fs.createReadStream(filename), {
    endpoint: endpoint.href,
    metadata: { filename, note },
    chunkSize: 3_000_000,
    ...(mode === "twice" && { parallelUploads: 2, urlStorage: new tus.FileUrlStorage("urls.json") }),
    onBeforeRequest: awaitGo,
    onAfterResponse(request, response) {
      // The rest of a stalled request must not reach the server late.
      if (allowance === 0) commands.cut();
      allowance = Infinity;
      console.log(request.getMethod(), response.getStatus());
    },
    onShouldRetry(error, attempt, options) {
      if (!error.originalResponse) console.log(error.originalRequest.getMethod(), "failed");
      return tus.defaultOptions.onShouldRetry(error, attempt, options);
    },
    onError,
    onSuccess,
  });
  const [earlier] = await upload.findPreviousUploads();
  if (earlier) upload.resumeFromPreviousUpload(earlier);
  upload.start();
  return done;
}

proxy.listen(0, "127.0.0.1", async () => {
  endpoint.port = proxy.address().port;
  await upload("first");
  if (mode === "twice") await upload("second");
  process.stdout.write("done\n", () => process.exit());
});
