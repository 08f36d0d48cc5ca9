// Opens $URL in Chromium, whoever has signed its certificate.
const assert = require("node:assert/strict");
const { withPage } = require("./browser.cjs");

withPage(async (page) => {
  const session = await page.createCDPSession();
  await session.send("Security.setIgnoreCertificateErrors", { ignore: true });
  assert.equal((await page.goto(process.env.URL)).status(), 200);
});
