// http2.cjs node|chromium ORIGIN: uploads the file "data" over HTTP/2, and prints the replies as a JSON array.
const { once } = require("node:events");
const fs = require("node:fs");
const http2 = require("node:http2");
const { json } = require("node:stream/consumers");
const { withPage } = require("../browser.cjs");

const [client, origin] = process.argv.slice(2);

// Eight at once on one connection, beside one that is cancelled midway.
async function byNode() {
  const session = http2.connect(origin);
  const put = (name) => session.request({ ":method": "PUT", ":path": `/files/${name}` });
  const cancelled = new AbortController();
  const doomed = session.request({ ":method": "PUT", ":path": "/files/doomed" }, { signal: cancelled.signal });
  doomed.on("error", () => {}).write(Buffer.alloc(3_000_000), () => cancelled.abort());
  const replies = await Promise.all(
    Array.from({ length: 8 }, async (_, number) => {
      const stream = fs.createReadStream("data").pipe(put(number));
      await once(stream, "response");
      return json(stream);
    }),
  );
  session.close();
  return replies;
}

// A browser sends a stream as a body only over HTTP/2.
async function byChromium() {
  let replies;
  await withPage(async (page) => {
    const tools = await page.createCDPSession();
    await tools.send("Security.setIgnoreCertificateErrors", { ignore: true });
    await page.goto(`${origin}/healthz`);
    replies = await page.evaluate(async () => {
      const { body } = await fetch("/files/data");
      const reply = await fetch("/files/streamed", { method: "PUT", body, duplex: "half" });
      return [await reply.json()];
    });
  });
  return replies;
}

(client === "node" ? byNode() : byChromium()).then((replies) => console.log(JSON.stringify(replies)));
