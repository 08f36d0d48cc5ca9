// The browser's half of page.rs. It runs in the folder that holds the files to upload.
const assert = require("node:assert/strict");
const http = require("node:http");
const net = require("node:net");
const { resolve } = require("node:path");
const { withPage } = require("./browser.cjs");

const { url, ticket, otherTicket, secret, markup, shots, otherPort } = JSON.parse(process.argv[3]);

const rows = (page) => page.$$eval("li", (items) => items.map((item) => ({
  state: item.dataset.state,
  name: item.querySelector(".name").textContent,
  status: item.querySelector(".status").textContent,
  link: item.querySelector(".link").href,
})));
const summary = (page, text) => page.waitForFunction((text) => document.querySelector("#summary").textContent === text, {}, text);

async function choose(page, open, names) {
  // Input can overtake the order to intercept the dialog, but a script cannot.
  const [chooser] = await Promise.all([page.waitForFileChooser(), page.evaluate(() => 0).then(open)]);
  await chooser.accept(names.map((name) => resolve(name)));
}

// A way to the server that counts what the browser sends, and that stalls once `limit` bytes have passed.
async function unreliableLink() {
  const sockets = new Set(), link = { passed: 0, limit: Infinity, isDown: false };
  const proxy = net.createServer((near) => {
    if (link.isDown) return near.destroy();
    const far = net.connect(new URL(url).port, "127.0.0.1");
    for (const socket of [near, far]) sockets.add(socket.on("error", () => {}).unref());
    far.pipe(near);
    near.on("end", () => far.end()).on("data", (bytes) => {
      far.write(bytes);
      if ((link.passed += bytes.length) < link.limit) return;
      near.pause();
      link.limit = Infinity;
      link.onStall();
    });
  });
  await new Promise((listening) => proxy.listen(0, "127.0.0.1", listening).unref());
  return Object.assign(link, {
    url: `http://127.0.0.1:${proxy.address().port}/`,
    stallAt: (limit) => new Promise((onStall) => Object.assign(link, { limit, onStall })),
    cut: () => sockets.forEach((socket) => socket.destroy()),
  });
}

const status = (page, text) => page.waitForFunction((text) => document.querySelector("#list").textContent.includes(text), {}, text);

const scenarios = {
  async desktop(page) {
    await page.setViewport({ width: 1100, height: 1000 });
    await page.goto(url);
    const enter = () => page.keyboard.press("Enter");
    await page.keyboard.press("Tab");
    await choose(page, enter, [markup, "<i>setup.exe"]);
    await summary(page, "1 uploaded · 1 failed");
    const [good, refused] = await rows(page);
    assert.equal(good.name, markup);
    assert.equal((await (await fetch(good.link)).text()).length, 300);
    assert.match(refused.status, /files of this kind are not taken/);
    assert.equal(await page.$eval("#limits", (limits) => limits.textContent), "Only .txt, .mp4");
    assert.equal(await page.$("li img, li b, li i"), null);

    await page.keyboard.press("Tab");
    await choose(page, enter, ["album"]);
    await summary(page, "3 uploaded · 1 failed");
    const session = await page.createCDPSession();
    const data = { items: [], files: [resolve("album")], dragOperationsMask: 1 };
    for (const type of ["dragEnter", "dragOver", "drop"]) await session.send("Input.dispatchDragEvent", { type, x: 550, y: 200, data });
    await summary(page, "5 uploaded · 1 failed");

    await page.emulateNetworkConditions({ upload: 1e6, download: -1, latency: 0 });
    await choose(page, () => page.click("#pick-files"), ["harbour.mp4"]);
    await page.waitForFunction(() => document.querySelector("li:last-child progress").value > 0.05);
    assert.match((await rows(page)).at(-1).status, /MB of 41\.9\sMB · [\d.]+\s[kM]B\/s · \d+\s(s|min) left/);
    await page.screenshot({ path: `${shots}/desktop.png`, fullPage: true });
    await page.focus("li:last-child button");
    await Promise.all([page.waitForResponse((reply) => reply.request().method() === "DELETE"), enter()]);
    await summary(page, "5 uploaded · 1 failed · 1 cancelled");
  },

  async phone(page) {
    await page.setViewport({ width: 360, height: 740, deviceScaleFactor: 2, isMobile: true, hasTouch: true });
    await page.emulateMediaFeatures([{ name: "prefers-color-scheme", value: "dark" }]);
    await page.goto(url);
    const tap = () => page.tap("#pick-files");
    await choose(page, tap, [markup]);
    await summary(page, "1 failed");
    assert.match((await rows(page))[0].status, /needs a token or ticket/);
    await page.focus("#token");
    await page.keyboard.sendCharacter(ticket);
    await page.tap("li button");
    await summary(page, "1 uploaded");

    await page.goto("about:blank");
    await page.goto(`${url}#token=${ticket}`);
    await page.waitForFunction(() => /^Up to 5\.0\sMB each · This link expires \w/.test(document.querySelector("#limits").textContent));
    const posts = [];
    page.on("request", (request) => request.method() === "POST" && posts.push(request));
    await choose(page, tap, [markup, "harbour.mp4"]);
    await summary(page, "1 uploaded · 1 failed");
    assert.match((await rows(page))[1].status, /too large: 41\.9\sMB, and the most is 5\.0\sMB$/);
    // It is never sent, there is nothing to retry, and this holder may not read.
    assert.deepEqual([posts.length, await page.$$("li button:not([hidden]), li a:not([hidden]), #stored:not([hidden])")], [1, []]);
    assert.equal(await page.evaluate(() => location.href), url);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
    await page.screenshot({ path: `${shots}/phone.png`, fullPage: true });
  },

  async resume(page) {
    const link = await unreliableLink(), pick = () => choose(page, () => page.click("#pick-folder"), ["reel"]);
    await page.setViewport({ width: 900, height: 640 });
    await page.goto(`${link.url}#token=${ticket}`);
    await Promise.all([link.stallAt(10e6), pick()]);
    link.isDown = true;
    link.cut();
    await status(page, "Connection lost");
    await page.screenshot({ path: `${shots}/lost.png` });
    link.isDown = false;
    await link.stallAt(25e6);

    // The old connection stays half open.
    await page.reload();
    await summary(page, "1 unfinished");
    await page.screenshot({ path: `${shots}/unfinished.png` });
    await pick();
    await summary(page, "1 uploaded");
    const [row, ...others] = await rows(page);
    assert.deepEqual([row.name, others], ["reel/day 1/två.mp4", []]);
    assert.ok(link.passed < 41.9e6 + 8e6, `${link.passed} bytes were sent, so some of them again`);
    assert.equal(await page.evaluate(() => localStorage.length), 0);
  },

  async abandon(page) {
    const link = await unreliableLink(), pick = (name) => choose(page, () => page.click("#pick-files"), [name]);
    const leaveUnfinished = async () => {
      await Promise.all([link.stallAt(link.passed + 5e6), pick("harbour.mp4")]);
      await page.reload();
      await summary(page, "1 unfinished");
      return new URL(await page.evaluate(() => Object.values(localStorage)[0]), url);
    };
    const authorization = `Bearer ${ticket}`;
    await page.goto(`${link.url}#token=${ticket}`);
    await pick("large.exe");
    await summary(page, "1 failed");
    assert.match((await rows(page))[0].status, /files of this kind are not taken/);

    const discarded = await leaveUnfinished();
    await Promise.all([page.waitForResponse((reply) => reply.request().method() === "DELETE"), page.click("li button")]);
    assert.deepEqual([await rows(page), (await fetch(discarded, { headers: { authorization } })).status], [[], 404]);

    // One that the server no longer has begins again, though not with a wrong token.
    await fetch(await leaveUnfinished(), { method: "DELETE", headers: { authorization, "Tus-Resumable": "1.0.0" } });
    await page.$eval("#token", (input) => { input.value = "wrong"; });
    await pick("harbour.mp4");
    await summary(page, "1 failed");
    assert.match((await rows(page))[0].status, /token/);
    await page.$eval("#token", (input, ticket) => { input.value = ticket; }, ticket);
    await page.click("li button");
    await summary(page, "1 uploaded");
  },

  async blocked(page) {
    const link = await unreliableLink(), headers = { authorization: `Bearer ${ticket}` };
    await page.goto(`${link.url}#token=${ticket}`);
    await Promise.all([link.stallAt(5e6), choose(page, () => page.click("#pick-files"), ["harbour.mp4"])]);
    await fetch(`${url}files/guests`, { method: "PUT", headers, body: new Uint8Array() });
    link.cut();
    // The second failure is that of a HEAD.
    for (let tries = 0; tries < 2; tries++) {
      await summary(page, "1 failed");
      assert.match((await rows(page))[0].status, /needs a folder/);
      if (tries) await fetch(`${url}files/guests`, { method: "DELETE", headers });
      await Promise.all([page.waitForResponse((reply) => reply.request().method() === "HEAD"), page.click("li button")]);
    }
    await summary(page, "1 uploaded");
  },

  async library(page) {
    const downloads = resolve("downloads"), session = await page.createCDPSession();
    await session.send("Browser.setDownloadBehavior", { behavior: "allow", downloadPath: downloads, eventsEnabled: true });
    const download = async (selector) => {
      const done = new Promise((ended) => session.on("Browser.downloadProgress", ({ state, receivedBytes }) => state === "inProgress" || ended([state, receivedBytes])));
      await page.click(selector);
      return done;
    };
    const shows = (...names) => page.waitForFunction((names) =>
      JSON.stringify([...document.querySelectorAll("#entries bdi")].map((name) => name.textContent)) === names, {}, JSON.stringify(names));
    await page.setViewport({ width: 1100, height: 1100 });
    await page.goto(`${url}#token=${ticket}`);
    await shows("many/");
    await choose(page, () => page.click("#pick-files"), [markup]);
    await summary(page, "1 uploaded");
    assert.deepEqual(await download("li .link"), ["completed", 300]);
    assert.ok(!(await page.content()).includes(ticket));
    await choose(page, () => page.click("#pick-folder"), ["album"]);
    await shows(markup, "album/", "many/");
    await summary(page, "3 uploaded");
    assert.deepEqual(await download("#entries a"), ["completed", 300]);
    await page.screenshot({ path: `${shots}/library.png`, fullPage: true });
    await page.setViewport({ width: 340, height: 700, deviceScaleFactor: 2 });
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 340);
    await page.screenshot({ path: `${shots}/library-narrow.png`, fullPage: true });

    await page.click("#entries .delete");
    await shows("album/", "many/");
    await page.click("#entries .folder");
    await shows("day 2/", "one.txt");
    await page.click("#trail button");
    await shows("album/", "many/");
    await page.click("#entries tr:last-child .folder");
    await page.waitForSelector("#more:not([hidden])");
    await page.click("#more");
    await page.waitForFunction(() => document.querySelectorAll("#entries tr").length === 130 && document.querySelector("#more").hidden);

    // With the right to list alone, there is nothing to open or delete.
    await page.goto(`${url}#token=${otherTicket}`);
    await shows("album/", "many/");
    await page.click("#entries .folder");
    await shows("day 2/", "one.txt");
    assert.deepEqual(await page.$$("#entries a, #entries .delete"), []);
  },

  async anonymous(page) {
    const folder = (name) => page.locator(`#entries ::-p-text(${name}/)`).click();
    const deletable = async (name) => {
      await page.waitForSelector(`#entries .name ::-p-text(${name})`);
      return (await page.$$("#entries .delete")).length;
    };
    await page.goto(url);
    await (await page.$("#files")).uploadFile(resolve("album/one.txt"));
    await folder("anonymous");
    assert.equal(await deletable("one.txt"), 1);
    await page.locator("#trail ::-p-text(All files)").click();
    await folder("users");
    assert.equal(await deletable("a"), 0);
  },

  async expiry(page) {
    const link = await unreliableLink();
    const shortLived = require("jsonwebtoken").sign({ prefix: "guests" }, secret, { expiresIn: 8 });
    await page.setViewport({ width: 900, height: 640 });
    await page.goto(`${link.url}#token=${shortLived}`);
    await Promise.all([link.stallAt(20e6), choose(page, () => page.click("#pick-files"), ["harbour.mp4"])]);
    await page.waitForFunction(() => /expired\. Paste a new one/.test(document.querySelector("#notice").textContent));
    link.cut();
    await summary(page, "1 paused");
    await page.screenshot({ path: `${shots}/expired.png` });
    await page.focus("#token");
    const before = link.passed;
    await page.keyboard.sendCharacter(`${link.url}#token=${ticket}`);
    await summary(page, "1 uploaded");
    assert.ok(await page.$("#notice[hidden]"));
    assert.ok(link.passed - before < 30e6, `${link.passed - before} more bytes were sent, so it began again`);
  },

  async approved(page) {
    const application = http.createServer(async (request, reply) => {
      const { size, receipt } = await require("node:stream/consumers").json(request);
      if (receipt) reply.writeHead(303, { Location: "http://localhost:1/" }).end();
      else if (size > 1e6) reply.writeHead(413, { "Content-Type": "text/html" }).end("<b>Over</b> your quota");
      else reply.end();
    });
    await new Promise((listening) => application.listen(otherPort, "127.0.0.1", listening).unref());
    application.on("connection", (socket) => socket.unref());
    await page.goto(url);
    await choose(page, () => page.click("#pick-files"), [markup, "harbour.mp4"]);
    await summary(page, "1 uploaded · 1 failed");
    assert.equal((await rows(page))[1].status, "Not uploaded: <b>Over</b> your quota");
    assert.equal(await page.$("li b"), null);
  },

  async uppy(page) {
    const contents = `import Uppy from "@uppy/core"; import XHRUpload from "@uppy/xhr-upload"; Object.assign(window, { Uppy, XHRUpload });`;
    const bundle = require("esbuild").buildSync({ stdin: { contents, resolveDir: process.env.NODE_PATH }, bundle: true, write: false });
    const site = http.createServer((_, reply) => reply.setHeader("Content-Type", "text/html").end("<input type=file multiple>"));
    await new Promise((listening) => site.listen(otherPort, "127.0.0.1", listening).unref());
    await page.goto(`http://localhost:${otherPort}/`);
    await page.addScriptTag({ content: bundle.outputFiles[0].text });
    await (await page.$("input")).uploadFile(resolve("album/day 2/två.txt"), resolve("harbour.mp4"));
    const [link, refusal] = await page.evaluate(async (endpoint, ticket) => {
      const uppy = new Uppy().use(XHRUpload, { endpoint, headers: { Authorization: `Bearer ${ticket}` }, shouldRetry: () => false });
      let refusal;
      uppy.on("upload-error", (file, error, response) => { refusal = response?.responseText; });
      for (const data of document.querySelector("input").files) uppy.addFile({ name: data.name, data });
      return [(await uppy.upload()).successful[0].uploadURL, refusal];
    }, `${url}files/`, ticket);
    assert.match(link, /^\/files\/app\/.*tv%C3%A5\.txt$/);
    assert.equal(JSON.parse(refusal).code, "request_too_large");
  },
};

withPage((page) => scenarios[process.argv[2]](page).catch(async (error) => {
  console.error(await rows(page));
  throw error;
}));
