// Opens an edge's page in headless Chromium, then answers one command a line: `text SELECTOR`,
// `count SELECTOR`, `fill SELECTOR TEXT` (which also presses Enter), `open URL`, `sheets`, which counts
// the style sheets that have loaded, and `shot FILE`.
import { execFileSync } from "node:child_process";
import { createInterface } from "node:readline";
import { chromium } from "playwright-core";

const executablePath = execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
const browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
const page = await browser.newPage({ viewport: { width: 1000, height: 560 }, ignoreHTTPSErrors: true });
page.on("pageerror", (error) => console.error(`page error: ${error}`));
page.on("console", (message) => message.text().includes("Content Security") && console.error(`page error: ${message.text()}`));
await page.goto(process.argv[2]);

const commands = {
  text: async (selector) => (await page.locator(selector).allTextContents()).join(" "),
  count: (selector) => page.locator(selector).count(),
  fill: (selector, text) => page.fill(selector, text).then(() => page.press(selector, "Enter")),
  // The page may add a slash to its address.
  open: (url) => page.goto(url, { waitUntil: "commit" }).then(() => page.waitForURL(/\/(#.*)?$/)),
  sheets: () => page.evaluate("[...document.styleSheets].filter((sheet) => sheet.cssRules.length).length"),
  shot: async (path) => (await page.screenshot({ path })).length,
};
for await (const line of createInterface({ input: process.stdin })) {
  const [name, ...words] = line.split(" ");
  console.log(`${await commands[name](...words)}`);
}
await browser.close();
