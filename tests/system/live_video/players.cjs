// The browser's half of guide.rs: a page on another origin plays a stream that is being pushed.
const assert = require("node:assert/strict");
const http = require("node:http");
const { join } = require("node:path");
const { withPage } = require("../browser.cjs");

const [player, url] = process.argv.slice(2);
const scripts = { hls: "hls.js/dist/hls.js", dash: "dashjs/dist/modern/umd/dash.all.min.js" };

withPage(async (page) => {
  const site = http.createServer((_, reply) => reply.setHeader("Content-Type", "text/html").end("<video muted autoplay></video>"));
  await new Promise((listening) => site.listen(0, "127.0.0.1", listening).unref());
  await page.goto(`http://localhost:${site.address().port}/`);
  await page.addScriptTag({ path: join(process.env.NODE_PATH, scripts[player]) });
  let followed = 0;
  page.on("response", (response) => { followed += response.headers()["transfer-encoding"] === "chunked"; });
  await page.evaluate((player, url) => {
    const video = document.querySelector("video");
    if (player === "hls") {
      const hls = new window.Hls();
      hls.loadSource(url);
      hls.attachMedia(video);
      hls.on(window.Hls.Events.LEVEL_LOADED, (_, { details }) => { window.isLive = details.live; });
    } else {
      const dash = window.dashjs.MediaPlayer().create();
      // By default it asks a server on the internet for the time.
      dash.updateSettings({ streaming: { delay: { liveDelay: 1 }, utcSynchronization: { enabled: false } } });
      dash.initialize(video, url, true);
      dash.on("streamInitialized", () => { window.isLive = dash.isDynamic(); });
    }
  }, player, url);
  // More than the playlist had when the page was opened.
  await page.waitForFunction(() => document.querySelector("video").getVideoPlaybackQuality().totalVideoFrames > 200);
  assert.deepEqual(await page.evaluate(() => [window.isLive, document.querySelector("video").error]), [true, null]);
  if (player === "dash") assert.ok(followed > 0, "no segment was played while it arrived");
});
