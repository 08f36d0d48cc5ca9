// Opens a report on a phone, saves its picture, and prints what would have to be scrolled sideways.
const { pathToFileURL } = require("node:url");
const { withPage } = require("./browser.cjs");

const WIDTH = 360;
const [report, picture] = process.argv.slice(2);

withPage(async (page) => {
  await page.setViewport({ width: WIDTH, height: 740, deviceScaleFactor: 2, isMobile: true });
  await page.goto(pathToFileURL(report).href);
  await page.waitForSelector("section table");
  await page.screenshot({ path: picture, fullPage: true });
  const cutOff = await page.$$eval(
    "html, section, dl div",
    (boxes, width) =>
      boxes.filter((box) => box.scrollWidth > Math.min(box.clientWidth, width)).map((box) => box.innerText),
    WIDTH,
  );
  console.log(JSON.stringify(cutOff));
});
