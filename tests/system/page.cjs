// The browser's half of page.rs. It runs in the folder that holds the files to upload.
const assert = require("node:assert/strict");
const http = require("node:http");
const { resolve } = require("node:path");
const puppeteer = require("puppeteer-core");

const { url, ticket, markup, shots, otherPort } = JSON.parse(process.argv[3]);

const rows = (page) => page.$$eval("li", (items) => items.map((item) => ({
  state: item.dataset.state,
  name: item.querySelector(".name").textContent,
  status: item.querySelector(".status").textContent,
  link: item.querySelector(".link").href,
})));
const summary = (page, text) => page.waitForFunction((text) => document.querySelector("#summary").textContent === text, {}, text);

async function choose(page, open, names) {
  const [chooser] = await Promise.all([page.waitForFileChooser(), open()]);
  await chooser.accept(names.map((name) => resolve(name)));
}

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
    assert.match(refused.status, /<i>setup\.exe.*--allow-ext/);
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
    await enter();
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
    await choose(page, tap, [markup, "harbour.mp4"]);
    await summary(page, "1 uploaded · 1 failed");
    assert.match((await rows(page))[1].status, /ticket's max_size/);
    assert.equal(await page.evaluate(() => location.href), url);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
    await page.screenshot({ path: `${shots}/phone.png`, fullPage: true });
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

(async () => {
  // The rule keeps the browser's own services off the network.
  const args = ["--no-sandbox", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1", "--no-proxy-server"];
  const browser = await puppeteer.launch({ executablePath: "/usr/bin/chromium", args, pipe: true });
  try {
    const page = await browser.newPage(), faults = [];
    page.setDefaultTimeout(60_000);
    page.on("pageerror", (error) => faults.push(error.message));
    page.on("dialog", (dialog) => { faults.push(`${dialog.type()} dialog`); dialog.dismiss(); });
    page.on("console", (line) => /Content Security Policy/.test(line.text()) && faults.push(line.text()));
    await scenarios[process.argv[2]](page).catch(async (error) => {
      console.error(await rows(page), faults);
      throw error;
    });
    assert.deepEqual(faults, []);
  } finally {
    await browser.close();
  }
})();
