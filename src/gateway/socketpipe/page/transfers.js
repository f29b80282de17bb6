// Uploads and downloads, in memory that does not grow with a file's size.

import { CHUNK, CREATE, EXCLUSIVE, EXISTS, IO_ERROR, LOST, Pipe, READ, Refusal, TRUNCATE, WRITE } from "./pipe.js";

/** A folder has no `file`. @typedef {{path: string, file?: File}} Item */

const SLICE = 16 * CHUNK, SLICES_IN_FLIGHT = 4, READS_IN_FLIGHT = 32;
/** A larger download is left to the browser, which writes it to disk as it comes. */
const MOST_IN_MEMORY = 32 << 20;
const RETRY_PAUSE_MS = 1000, TRIES = 60, FAILURES_SHOWN = 5, REDRAW_MS = 200, BLOB_LIFE_MS = 60_000;

/**
 * Text goes in as text, so no name is ever taken for markup.
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag @param {Partial<HTMLElementTagNameMap[K]>} properties @param {(Node | string)[]} children
 * @returns {HTMLElementTagNameMap[K]}
 */
export function make(tag, properties, ...children) {
  const element = document.createElement(tag);
  Object.assign(element, properties);
  element.append(...children);
  return element;
}

/** @param {number} bytes */
export function sizeText(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @param {number} count @param {string} noun */
export const countText = (count, noun) => `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;

/** @param {unknown} error */
export const errorText = (error) => (error instanceof Error ? error.message : String(error));

/** @param {string} path */
const nameOf = (path) => path.slice(path.lastIndexOf("/") + 1);

/** One card in the list of transfers. It has its own connection, so browsing never waits for it. */
export class Job {
  static running = 0;
  done = 0;
  /** @type {number | null} */
  total = null;
  note = "Waiting";
  cancelled = false;
  /** @type {Pipe | null} */
  #pipe = null;
  #token;
  #sample = { at: performance.now(), done: 0, rate: 0 };
  #bar = make("progress", { ariaLabel: "Progress" });
  #status = make("p", { className: "faint" });
  #button = make("button", { onclick: () => this.#cancel() }, "Cancel");
  #timer = setInterval(() => this.#draw(), REDRAW_MS);

  /** @param {string} title @param {string} token */
  constructor(title, token) {
    this.#token = token;
    this.card = make("li", {}, make("span", { className: "name" }, title), this.#button, this.#bar, this.#status);
    for (const old of document.querySelectorAll("#jobs .finished")) old.remove();
    document.getElementById("jobs")?.append(this.card);
    Job.running++;
  }

  async pipe() {
    if (!this.cancelled && (!this.#pipe || this.#pipe.ended)) this.#pipe = await Pipe.connect(this.#token);
    if (this.cancelled || !this.#pipe) throw new Error("Cancelled.");
    return this.#pipe;
  }

  #cancel() {
    this.cancelled = true;
    this.note = "Cancelling";
    this.#pipe?.end(new Error("Cancelled."));
  }

  #draw() {
    const { at, done, rate } = this.#sample, now = performance.now();
    const latest = (Math.max(0, this.done - done) * 1000) / Math.max(1, now - at);
    this.#sample = { at: now, done: this.done, rate: rate ? 0.8 * rate + 0.2 * latest : latest };
    if (this.total) this.#bar.value = this.done / this.total;
    const amount = this.total === null ? "" : ` · ${sizeText(this.done)} of ${sizeText(this.total)}`;
    this.#status.textContent = `${this.note}${amount} · ${sizeText(this.#sample.rate)}/s`;
  }

  /** @param {string} text */
  say(text, failed = false) {
    this.#status.role = "status";
    this.#status.textContent = text;
    this.card.className = failed ? "failed" : "finished";
  }

  /** @param {() => Promise<string>} work gives the last word */
  async run(work) {
    await work().then((text) => this.say(text), (error) => this.say(errorText(error), true));
    clearInterval(this.#timer);
    this.#pipe?.end();
    this.#bar.remove();
    Object.assign(this.#button, { textContent: "Dismiss", onclick: () => this.card.remove() });
    Job.running--;
  }
}

/** @param {number} bytes @param {number} since */
const rateText = (bytes, since) => `${sizeText((bytes * 1000) / Math.max(1, performance.now() - since))}/s`;

/** `sent` is the most that the gateway may hold. @typedef {{file: File, tag: Uint8Array, sent: number, closing: boolean}} Upload */

/** By destination. @type {Map<string, Upload>} */
const unfinished = new Map();

/** @param {File} file @param {number} at */
async function sliceOf(file, at) {
  const slice = new Uint8Array(await file.slice(at, at + SLICE).arrayBuffer());
  if (slice.length !== Math.min(SLICE, file.size - at)) throw new Error("It changed while it was being read.");
  return slice;
}

/** Two files can have the same name, size and time. @param {Upload} earlier @param {File} file */
async function continues(earlier, file) {
  if (earlier.file.size !== file.size || earlier.file.lastModified !== file.lastModified) return false;
  for (let at = 0; at < earlier.sent; at += SLICE) {
    const [then, now] = await Promise.all([sliceOf(earlier.file, at), sliceOf(file, at)]);
    for (let index = 0; index < now.length; index++) if (then[index] !== now[index]) return false;
  }
  return true;
}

/** @param {string} path @param {File} file @returns {Promise<Upload>} */
async function begin(path, file) {
  const earlier = unfinished.get(path);
  const { tag, sent } = earlier && (await continues(earlier, file).catch(() => false))
    ? earlier
    : { tag: crypto.getRandomValues(new Uint8Array(8)), sent: 0 };
  const upload = { file, tag, sent, closing: false };
  unfinished.set(path, upload);
  return upload;
}

/** @param {Job} job @param {string} path @param {Upload} upload @param {number} mode @param {number} before bytes of earlier files */
async function sendOnce(job, path, upload, mode, before) {
  const pipe = await job.pipe(), { file, tag } = upload;
  const { handle, size } = await pipe.open(path, mode, tag).catch((error) => {
    if (!upload.closing || error.code !== EXISTS) throw error;
    throw new Error("The connection was lost while it was being saved. A file of that name is there now; check it.");
  });
  job.note = nameOf(path);
  /** @type {Promise<unknown>[]} */
  const flying = [];
  try {
    for (let at = size ?? 0; at < file.size; at += SLICE) {
      const slice = await sliceOf(file, at), writes = [];
      upload.sent = Math.max(upload.sent, at + slice.length);
      for (let part = 0; part < slice.length; part += CHUNK) {
        writes.push(pipe.write(handle, at + part, slice.subarray(part, part + CHUNK)));
      }
      const written = Promise.all(writes).then(() => (job.done = before + at + slice.length));
      written.catch(() => {}); // It is awaited in its turn.
      if (flying.push(written) >= SLICES_IN_FLIGHT) await flying.shift();
    }
    await Promise.all(flying);
  } catch (error) {
    // Only hanging up drops a handle without saving its file.
    pipe.end();
    throw error;
  }
  job.note = `Saving ${nameOf(path)}`;
  upload.closing = true;
  await pipe.close(handle);
  unfinished.delete(path);
}

/** @param {Job} job @param {() => Promise<unknown>} attempt */
async function persist(job, attempt) {
  for (let tries = 1, furthest = job.done; ; tries++) {
    try {
      return await attempt();
    } catch (error) {
      if (job.done > furthest) [tries, furthest] = [1, job.done];
      const passes = error instanceof Refusal &&
        (error.code === LOST || (error.code === IO_ERROR && error.message.startsWith("busy")));
      if (!passes || tries === TRIES) throw error;
      job.note = `${error.message} Trying again`;
      await new Promise((resolve) => setTimeout(resolve, RETRY_PAUSE_MS));
    }
  }
}

/**
 * An item that fails does not stop the others.
 * @param {Job} job @param {string} folder @param {Item[]} items
 * @param {Set<string>} replaceable the names in `folder` at or under which the user lets files be replaced
 */
export async function upload(job, folder, items, replaceable) {
  const since = performance.now(), failures = [];
  const total = (job.total = items.reduce((sum, { file }) => sum + (file?.size ?? 0), 0));
  let before = 0;
  for (const { path, file } of items) {
    const target = `${folder}/${path}`;
    const mode = WRITE | CREATE | (replaceable.has(path.split("/")[0]) ? TRUNCATE : EXCLUSIVE);
    try {
      const begun = file && (await begin(target, file));
      await persist(job, async () => (begun ? sendOnce(job, target, begun, mode, before) : (await job.pipe()).mkdir(target)));
    } catch (error) {
      if (job.cancelled || (error instanceof Refusal && error.code === LOST)) throw error;
      failures.push(`${path}: ${errorText(error)}`);
    }
    job.done = before += file?.size ?? 0;
  }
  if (failures.length) {
    throw new Error([`${failures.length} of ${items.length} failed.`, ...failures.slice(0, FAILURES_SHOWN)].join("\n"));
  }
  const files = countText(items.filter(({ file }) => file).length, "file");
  return `Uploaded ${files}, ${sizeText(total)}, at ${rateText(total, since)}.`;
}

/** @param {FileSystemEntry} entry @returns {AsyncGenerator<Item>} */
export async function* walk(entry) {
  const path = entry.fullPath.slice(1);
  if (entry.isFile) {
    const found = /** @type {FileSystemFileEntry} */ (entry);
    return yield { path, file: await new Promise((resolve, reject) => found.file(resolve, reject)) };
  }
  yield { path };
  const reader = /** @type {FileSystemDirectoryEntry} */ (entry).createReader();
  for (;;) {
    /** @type {FileSystemEntry[]} */
    const batch = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
    if (!batch.length) return;
    for (const inner of batch) yield* walk(inner);
  }
}

/** A frame takes the answer, and loads only if that is an error. @param {Job} job @param {Record<string, string>} fields */
function handToBrowser(job, fields) {
  const frame = make("iframe", { name: `download-${performance.now()}`, hidden: true });
  const inputs = Object.entries(fields).map(([name, value]) => make("input", { type: "hidden", name, value }));
  const form = Object.assign(document.createElement("form"), { method: "post", action: "download", target: frame.name });
  form.append(...inputs);
  document.body.append(frame, form);
  frame.onload = () => job.say(frame.contentDocument?.body.textContent || "The download did not start.", true);
  form.submit();
  form.remove();
}

/** @param {Job} job @param {string} path @param {string} token */
export async function download(job, path, token) {
  const since = performance.now(), pipe = await job.pipe(), { handle, size } = await pipe.open(path, READ);
  if (size === null || size > MOST_IN_MEMORY) {
    handToBrowser(job, { path, token });
    return "Your browser is saving it, and shows the progress in its list of downloads.";
  }
  Object.assign(job, { total: size, note: "Downloading" });
  /** @type {Uint8Array<ArrayBuffer>[]} */
  const parts = [];
  let next = 0;
  await Promise.all(Array.from({ length: READS_IN_FLIGHT }, async () => {
    for (let index; (index = next++) * CHUNK < size; job.done += parts[index].length) {
      parts[index] = (await pipe.read(handle, index * CHUNK)).data;
    }
  }));
  const href = URL.createObjectURL(new Blob(parts, { type: "application/octet-stream" }));
  make("a", { href, download: nameOf(path) }).click();
  setTimeout(() => URL.revokeObjectURL(href), BLOB_LIFE_MS);
  return `Downloaded ${sizeText(size)} at ${rateText(size, since)}.`;
}
