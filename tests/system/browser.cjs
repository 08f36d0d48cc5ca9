// Starts Chromium for a test.
const assert = require("node:assert/strict");
const puppeteer = require("puppeteer-core");

// Runs `scenario` on a new page. It fails on a script's error, a dialog, or a breach of a page's policy.
async function withPage(scenario) {
  // The rule keeps the browser's own services off the network.
  const args = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1", "--no-proxy-server"];
  if (process.getuid() === 0) args.push("--no-sandbox");
  const browser = await puppeteer.launch({ executablePath: "/usr/bin/chromium", args, pipe: true });
  const faults = [];
  try {
    const page = await browser.newPage();
    page.setDefaultTimeout(60_000);
    page.on("pageerror", (error) => faults.push(error.message));
    page.on("dialog", (dialog) => {
      if (!["beforeunload", "confirm"].includes(dialog.type())) faults.push(`${dialog.type()} dialog`);
      dialog.accept();
    });
    page.on("console", (line) => /Content Security Policy/.test(line.text()) && faults.push(line.text()));
    await scenario(page);
  } finally {
    await browser.close();
    if (faults.length > 0) console.error(faults);
  }
  assert.deepEqual(faults, []);
}

module.exports = { withPage };
