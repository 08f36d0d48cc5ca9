// uploaders.cjs SCENARIO PORT: the browser's half of uploaders.rs. It prints what it saw, as JSON.
/* global Dropzone, FilePond, Flow, plupload, Resumable, Tus, Uppy */
const http = require("node:http");
const { join } = require("node:path");
const puppeteer = require("puppeteer-core");

const [scenario, port] = process.argv.slice(2);

// These run in the page. Each sends `file` in pieces of `size`, and tells the page's user the result.
const uploaders = {
  "dropzone/dist/dropzone-min.js": (url, file, chunkSize) => new Promise((tell) => {
    const zone = new Dropzone(document.createElement("div"), { url, chunking: true, forceChunking: true, chunkSize });
    zone.on("success", () => tell("success")).on("error", (_, text) => tell(JSON.parse(text).code)).addFile(file);
  }),
  "@flowjs/flow.js/src/flow.js": (target, file, chunkSize) => new Promise((tell) => {
    const flow = new Flow({ target, chunkSize, testChunks: false });
    flow.on("fileSuccess", () => tell("success"));
    flow.on("fileError", (_, text) => tell(JSON.parse(text).code));
    flow.addFile(file);
    flow.upload();
  }),
  "resumablejs/resumable.js": (target, file, chunkSize) => new Promise((tell) => {
    const resumable = new Resumable({ target, chunkSize, testChunks: false });
    resumable.on("fileSuccess", () => tell("success"));
    resumable.on("fileError", (_, text) => tell(JSON.parse(text).code));
    resumable.on("filesAdded", () => resumable.upload());
    resumable.addFile(file);
  }),
  "plupload/js/plupload.full.min.js": (url, file, size) => new Promise((tell) => {
    const button = document.body.appendChild(document.createElement("button"));
    const init = {
      PostInit: (uploader) => uploader.addFile(file),
      FilesAdded: (uploader) => uploader.start(),
      FileUploaded: () => tell("success"),
      Error: (_, error) => tell(JSON.parse(error.response).code),
    };
    new plupload.Uploader({ url, browse_button: button, runtimes: "html5", chunk_size: size, init }).init();
  }),
  "filepond/dist/filepond.js": (url, file, chunkSize) => new Promise((tell) => {
    const process = { url, onerror: (text) => tell(JSON.parse(text).code) };
    const onprocessfile = (error) => error || tell("success");
    FilePond.create({ server: { process }, chunkUploads: true, chunkSize, onprocessfile }).addFile(file);
  }),
};

const scenarios = {
  async pieces(page) {
    const results = {};
    for (const [script, upload] of Object.entries(uploaders)) {
      await page.addScriptTag({ path: join(process.env.NODE_PATH, script) });
      const file = await page.evaluateHandle(() => new File(["x".repeat(3000)], "a.txt"));
      const send = (size) => page.evaluate(upload, `http://localhost:${port}/files/`, file, size);
      results[script] = [await send(1000), await send(5000)];
    }
    return results;
  },

  async presigned(page) {
    await page.addScriptTag({ path: join(process.env.NODE_PATH, "uppy5/dist/uppy.min.js") });
    return page.evaluate(async (base) => {
      const stored = [];
      for (const [method, url] of [["PUT", `${base}put.txt?token=the-token`], ["POST", `${base}?token=the-token`]]) {
        const getUploadParameters = () => ({ method, url, fields: {} });
        const uppy = new Uppy.Uppy().use(Uppy.AwsS3, { shouldUseMultipart: false, getUploadParameters });
        uppy.addFile({ name: "post.txt", data: new Blob([method]) });
        stored.push((await uppy.upload()).successful.length);
      }
      return stored;
    }, `http://localhost:${port}/files/`);
  },

  async urls(page) {
    const contents = `import Uppy from "@uppy/core"; import Tus from "@uppy/tus"; Object.assign(window, { Uppy, Tus });`;
    const bundle = require("esbuild").buildSync({ stdin: { contents, resolveDir: process.env.NODE_PATH }, bundle: true, write: false });
    await page.addScriptTag({ content: bundle.outputFiles[0].text });
    const results = [];
    // To the second host a browser sends no Sec-Fetch headers.
    for (const host of ["localhost", "uploads.test"]) {
      const { url, ...seen } = await page.evaluate(async (endpoint) => {
        const upload = async (name, data) => {
          const uppy = new Uppy().use(Tus, { endpoint, storeFingerprintForResuming: false });
          uppy.addFile({ name, data });
          return (await uppy.upload()).successful[0].uploadURL;
        };
        const show = (tag, event, src) => new Promise((shown) => {
          const element = Object.assign(document.createElement(tag), { src, onerror: () => shown(element) });
          element.addEventListener(event, () => shown(element));
        });
        const canvas = Object.assign(document.createElement("canvas"), { width: 7, height: 5 });
        const url = await upload("a.png", await new Promise((made) => canvas.toBlob(made)));
        const clip = await upload("a.webm", await (await fetch("/clip.webm")).blob());
        return {
          url,
          image: (await show("img", "load", url)).naturalWidth,
          video: (await show("video", "loadedmetadata", clip)).videoWidth,
          fetch: (await (await fetch(url)).json()).event,
        };
      }, `http://${host}:${port}/files/?token=the-token`);
      const session = await page.browser().target().createCDPSession();
      await session.send("Browser.setDownloadBehavior", { behavior: "deny", eventsEnabled: true });
      const download = new Promise((begun) => session.once("Browser.downloadWillBegin", begun));
      await page.evaluate((url) => { location.href = url; }, url);
      results.push({ ...seen, navigation: (await download).suggestedFilename });
    }
    return results;
  },
};

(async () => {
  const site = http.createServer((request, reply) => {
    reply.end(request.url === "/clip.webm" ? require("node:fs").readFileSync("clip.webm") : "<!doctype html><body>");
  });
  await new Promise((listening) => site.listen(0, "127.0.0.1", listening).unref());
  // The rules keep the browser's own services off the network.
  const args = ["--host-resolver-rules=MAP uploads.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE localhost", "--no-proxy-server"];
  if (process.getuid() === 0) args.push("--no-sandbox");
  const browser = await puppeteer.launch({ executablePath: "/usr/bin/chromium", args, pipe: true });
  try {
    const page = await browser.newPage();
    await page.goto(`http://localhost:${site.address().port}/`);
    console.log(JSON.stringify(await scenarios[scenario](page)));
  } finally {
    await browser.close();
  }
})();
