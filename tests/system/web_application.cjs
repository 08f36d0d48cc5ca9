// The browser's half of web_application.rs. It runs in the folder that holds the files to upload.
const assert = require("node:assert/strict");
const http = require("node:http");
const { resolve } = require("node:path");
const { withPage } = require("./browser.cjs");

const [site, uploads] = process.argv.slice(2).map((port) => `http://localhost:${port}`);
const MARKUP = "<b>form & å.txt";

withPage(async (page) => {
  const text = (selector) => page.$$eval(selector, (found) => found.map((element) => element.textContent));
  const choose = async (selector, name) => (await page.waitForSelector(selector)).uploadFile(resolve(name));
  const submit = () => Promise.all([page.waitForNavigation(), page.click("form button")]);
  assert.equal((await fetch(`${uploads}/files/`, { method: "POST", body: "x" })).status, 401);

  await page.goto(site);
  await page.type("[name=user]", "ada");
  await submit();
  await choose("[name=file]", MARKUP);
  await submit();
  assert.deepEqual([new URL(page.url()).origin, await text("li a"), await text("li b")], [site, [MARKUP], ["new"]]);

  const credentials = [];
  page.on("request", (request) => credentials.push(request.headers().authorization));
  await Promise.all([page.waitForNavigation(), choose("#uppy", "uppy.bin")]);
  assert.deepEqual([await text("li a"), credentials.filter(Boolean)], [[MARKUP, "uppy.bin"], []]);
  const link = await page.$eval("li a", (anchor) => anchor.href);
  const read = (url) => page.evaluate((url) => fetch(url, { credentials: "include" }).then((reply) => reply.blob()).then(({ size }) => size, () => "refused"), url);
  assert.equal(await read(link), 300_000);

  const words = "Sorry, ada: that is over your quota. You have 10.7 MB left.";
  await choose("#uppy", "large.bin");
  await page.waitForFunction((words) => document.querySelector("output").value === words, {}, words);
  await choose("[name=file]", "large.bin");
  await submit();
  assert.deepEqual(await text("body"), [words]);

  // Another port is the same site, so the browser sends the cookie for this page too.
  const form = `<form method="post" enctype="multipart/form-data" action="${uploads}/files/"><input type="file" name="file"><button>Win</button></form>`;
  const other = http.createServer((_, reply) => reply.setHeader("Content-Type", "text/html").end(form));
  await new Promise((listening) => other.listen(0, "127.0.0.1", listening).unref());
  await page.goto(`http://localhost:${other.address().port}/`);
  assert.equal(await read(link), "refused");
  const session = await page.createCDPSession(), statuses = [];
  await session.send("Network.enable");
  session.on("Network.responseReceivedExtraInfo", ({ statusCode, headers }) => headers["Content-Type"] !== "text/html" && statuses.push(statusCode));
  for (const referrerPolicy of ["origin", "no-referrer"]) {
    await page.evaluate((src, referrerPolicy) => new Promise((onerror) => Object.assign(new Image(), { referrerPolicy, onerror, src })), `${link}?${referrerPolicy}`, referrerPolicy);
  }
  await choose("[name=file]", MARKUP);
  await submit();
  assert.match((await text("body"))[0], /foreign_origin/);
  assert.deepEqual(statuses.slice(0, 3), [403, 403, 403]);
});
