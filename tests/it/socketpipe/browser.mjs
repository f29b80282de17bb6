// Drives the page in headless Chromium. It runs in the rig's folder, where the node `nas` shares ./nas.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import fs from "node:fs";
import { createRequire } from "node:module";
import net from "node:net";
import path from "node:path";

const puppeteer = createRequire(import.meta.url)("puppeteer-core");
const { RINGHAUL_TEST_CHROMIUM: executablePath, RINGHAUL_TEST_SCREENSHOTS: shots } = process.env;
assert(executablePath, "set RINGHAUL_TEST_CHROMIUM to the browser's path");

const html = "<img src=x onerror=\"document.title='ran'\"><script>document.title='ran'</script>";
const files = {
  "notes.txt": Buffer.from("Grüße from the far side\nof two hubs.\n"),
  "<img src=x onerror=alert(1)>.html": Buffer.from(html),
  "small.bin": randomBytes(3_000_001),
  "video.bin": randomBytes(34_000_000),
  "raw/empty": Buffer.alloc(0),
};
for (const folder of ["trip/raw", "trip/later", "saved"]) fs.mkdirSync(folder, { recursive: true });
for (const [name, bytes] of Object.entries(files)) fs.writeFileSync(`trip/${name}`, bytes);
const holds = (file, bytes) => fs.existsSync(file) && fs.readFileSync(file).equals(bytes);

// Between browser and gateway: cuts the first connection that has carried 20 MB upward.
const link = new URL(process.argv[2]), port = Number(link.port);
let sent = 0, cut = false;
const proxy = net.createServer({ noDelay: true }, (near) => {
  const far = net.connect({ port, host: link.hostname, noDelay: true });
  const end = () => [near, far].forEach((socket) => socket.destroy());
  near.on("error", end).pipe(far).on("error", end).pipe(near);
  near.on("data", ({ length }) => (sent += length) > 20e6 && !cut && (cut = true) && end());
});
await new Promise((resolve) => proxy.listen(0, link.hostname, resolve).unref());
link.port = proxy.address().port;

async function until(what, condition) {
  for (const deadline = Date.now() + 90_000; !(await condition()); ) {
    assert(Date.now() < deadline, `timed out waiting for ${what}:\n${await text("body")}`);
    await new Promise((resolve) => setTimeout(resolve, 50));
  }
}

// Chromium's own sandbox refuses to run as root. No name resolves, so it can call nobody else.
const args = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", ...(process.getuid() ? [] : ["--no-sandbox"])];
const downloadBehavior = { policy: "allow", downloadPath: path.resolve("saved") };
const browser = await puppeteer.launch({ executablePath, args, downloadBehavior, pipe: true, timeout: 120_000 });
const page = await browser.newPage(), problems = [];
const text = (selector) => page.$eval(selector, (it) => it.innerText);
const shows = (selector, words) => until(words, async () => (await text(selector)).includes(words));
const shoot = (name) => shots && page.screenshot({ path: `${shots}/${name}.png` });

/** By keyboard alone. */
async function press(label) {
  const focus = (label) => {
    const controls = [...(document.querySelector("dialog[open]") ?? document).querySelectorAll("a, button")];
    const found = controls.find((it) => (it.ariaLabel ?? it.textContent) === label && it.checkVisibility());
    found?.focus();
    return Boolean(found);
  };
  await until(label, () => page.evaluate(focus, label));
  await page.keyboard.press("Enter");
}

async function answer(words) {
  await page.waitForSelector("#question[open]");
  await page.keyboard.type(`${words}\n`);
}

try {
  page.on("pageerror", (error) => problems.push(error));
  page.on("dialog", (dialog) => problems.push(dialog.message()) && dialog.dismiss());
  page.on("request", (it) => /^(data|blob):/.test(it.url()) || it.url().startsWith(link.origin) || problems.push(it.url()));
  await page.setViewport({ width: 900, height: 480 });
  await page.goto(`${link.origin}/#token=wrong`);
  await shows("#problem", "The token is wrong");
  await page.goto(link.href);
  await shows("#summary", "4 nodes");
  assert(!page.url().includes("token"));
  await shoot("nodes");
  await press("nas");
  await shows("#summary", "0 items");

  const devtools = await page.createCDPSession();
  const data = { items: [], files: [path.resolve("trip")], dragOperationsMask: 1 };
  for (const type of ["dragEnter", "dragOver", "drop"]) await devtools.send("Input.dispatchDragEvent", { type, x: 400, y: 300, data });
  await shows("#jobs", "MiB of");
  await shoot("progress");
  await shows("#jobs", "Uploaded 5 files");
  for (const [name, bytes] of Object.entries(files)) assert(holds(`nas/trip/${name}`, bytes), name);
  assert(fs.statSync("nas/trip/later").isDirectory());
  assert(cut && sent < 48e6, `the upload was not resumed: ${sent} bytes were sent`);

  await press("trip");
  await shows("#summary", "6 items");
  await shoot("desktop");
  await press("<img src=x onerror=alert(1)>.html");
  await shows("#preview", html);
  await shoot("preview");
  await press("Close");
  await press("Rename notes.txt");
  await answer("small.bin");
  await shows("#problem", "That name is taken");
  await page.setViewport({ width: 360, height: 720 });
  assert(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth));
  await shoot("phone");
  await press("Rename notes.txt");
  await answer("read me.txt");
  await press("read me.txt");
  await shows("#preview", "Grüße");
  await press("Download");
  await until("the text", () => holds("saved/read me.txt", files["notes.txt"]));
  for (const name of ["small.bin", "video.bin"]) {
    await press(`Download ${name}`);
    await until(name, () => holds(`saved/${name}`, files[name]));
  }

  await press("New folder");
  await answer("100% #new");
  await press("100% #new");
  await shows("#summary", "0 items");
  await (await page.$("#files")).uploadFile("trip/notes.txt");
  await shows("#entries", "notes.txt");
  assert(holds("nas/trip/100% #new/notes.txt", files["notes.txt"]));

  // What has appeared since the folder was listed is neither replaced nor deleted unasked.
  const here = "nas/trip/100% #new", pick = async (file) => (await page.$("#files")).uploadFile(file);
  fs.writeFileSync(`${here}/small.bin`, "theirs");
  await pick("trip/small.bin");
  await shows("#jobs", "That name is taken");
  await shows("#summary", "2 items");
  assert(holds(`${here}/small.bin`, Buffer.from("theirs")));
  await pick("trip/small.bin");
  await press("Replace");
  await until("the replacement", () => holds(`${here}/small.bin`, files["small.bin"]));
  await shows("#entries", "2.9 MiB");
  fs.rmSync(`${here}/notes.txt`);
  fs.cpSync("trip/raw", `${here}/notes.txt`, { recursive: true });
  await press("Delete notes.txt");
  await press("Delete");
  await shows("#problem", "not empty");

  // A file that comes short fails. Picked again it goes on, but a look-alike starts afresh.
  const offer = (name, fill, readable) => page.evaluate((name, fill, readable) => {
    const chosen = new DataTransfer(), input = document.getElementById("files");
    chosen.items.add(new File([new Uint8Array(8 << 20).fill(fill)], name, { lastModified: 1 }));
    input.files = chosen.files;
    input.files[0].slice = function (from, to) {
      return Blob.prototype.slice.call(this, from, Math.min(to, readable));
    };
    input.onchange();
  }, name, fill, readable);
  for (const [name, fill] of [["same", 1], ["twin", 2]]) {
    await offer(name, 1, 7 << 20);
    await shows("#jobs", `${name}: It changed`);
    const before = sent;
    await offer(name, fill, Infinity);
    await shows("#entries", name);
    assert(holds(`${here}/${name}`, Buffer.alloc(8 << 20, fill)), name);
    assert.equal(sent - before < 8 << 20, name === "same");
  }

  await press("nas");
  await press("Delete trip");
  await press("Delete");
  await shows("#summary", "0 items");
  assert.deepEqual([fs.readdirSync("nas"), problems, await page.title()], [[], [], "nas · ringhaul"]);
  console.log("passed");
} finally {
  await browser.close();
}
