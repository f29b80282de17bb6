// The page: the folder on show is in the address's fragment, so Back and bookmarks work.

import { BAD_TOKEN, CHUNK, FOLDER, LINK, Pipe, READ, Refusal } from "./pipe.js";
import { Job, countText, download, errorText, make, sizeText, upload, walk } from "./transfers.js";

/** @typedef {import("./pipe.js").Entry} Entry */
/** @typedef {import("./transfers.js").Item} Item */

const ROWS_AT_A_TIME = 500;
const isTree = document.documentElement.dataset.root === "tree";
const byName = new Intl.Collator(undefined, { numeric: true }).compare;
const dates = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });

const $ = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id));
const input = (/** @type {string} */ id) => /** @type {HTMLInputElement} */ ($(id));
const token = () => sessionStorage.getItem("token") ?? "";
const linkTo = (/** @type {string} */ path) => `#${path.split("/").map(encodeURIComponent).join("/") || "/"}`;

/** @type {Pipe | null} */
let browsing = null;
/** The root is the empty `path`. @type {{path: string, entries: Entry[], rows: number}} */
let shown = { path: "", entries: [], rows: 0 };
let loads = 0;
/** Uploads take turns. */
let lastUpload = Promise.resolve();

const showsNodes = () => isTree && !shown.path;

async function pipe() {
  if (!browsing || browsing.ended) browsing = await Pipe.connect(token());
  return browsing;
}

/** Runs what the user asked for, and says why if it fails. @param {string} what @param {() => Promise<unknown>} action */
async function attempt(what, action) {
  $("problem").hidden = true;
  try {
    await action();
  } catch (error) {
    Object.assign($("problem"), { hidden: false, textContent: `Could not ${what}. ${errorText(error)}` });
    $("problem").scrollIntoView({ block: "nearest" });
    if (error instanceof Refusal && error.code === BAD_TOKEN) askForToken();
  }
}

function askForToken() {
  $("main").hidden = true;
  $("login").hidden = false;
  input("token").select();
}

/** @param {string} id @returns {Promise<boolean>} */
function converse(id) {
  const dialog = /** @type {HTMLDialogElement} */ ($(id));
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "yes")));
}

/** With `name`, it asks for one. @param {string} text @param {string} verb @param {string} [name] */
function ask(text, verb, name) {
  $("question-text").textContent = text;
  $("yes").textContent = verb;
  Object.assign($("answer"), { hidden: name === undefined, required: name !== undefined, value: name ?? "" });
  const answered = converse("question");
  input("answer").select();
  return answered;
}

async function load() {
  const parts = location.hash.slice(1).split("/").filter(Boolean).map(decodeURIComponent);
  const pathOf = (/** @type {number} */ count) => parts.slice(0, count).map((part) => `/${part}`).join("");
  const path = pathOf(parts.length), turn = ++loads;
  const crumbs = [isTree ? "Nodes" : "Files", ...parts].map((name, at) => make("a", { href: linkTo(pathOf(at)) }, name));
  $("crumbs").replaceChildren(...crumbs.flatMap((crumb) => [" / ", crumb]).slice(1));
  document.title = [...parts.slice(-1), "ringhaul"].join(" · ");
  if (path !== shown.path || !shown.rows) {
    shown = { path, entries: [], rows: ROWS_AT_A_TIME };
    input("filter").value = "";
    draw();
  }
  $("summary").textContent = "Loading…";
  try {
    const entries = await (await pipe()).list(path || "/");
    if (turn !== loads) return;
    shown.entries = entries.sort((a, b) => +(b.kind === FOLDER) - +(a.kind === FOLDER) || byName(a.name, b.name));
    draw();
  } catch (error) {
    if (turn !== loads) return;
    $("summary").textContent = "";
    throw error;
  }
}

function draw() {
  const wanted = input("filter").value.toLowerCase(), list = $("entries");
  const found = shown.entries.filter(({ name }) => name.toLowerCase().includes(wanted));
  const hadFocus = list.contains(document.activeElement);
  list.replaceChildren(...found.slice(0, shown.rows).map(row));
  if (hadFocus) list.focus({ preventScroll: true });
  $("more").hidden = found.length <= shown.rows;
  for (const button of document.querySelectorAll(".edits")) button.toggleAttribute("hidden", showsNodes());
  $("summary").textContent = showsNodes()
    ? `${countText(found.length, "node")} online. Pick one to see the folder that it shares.`
    : `${countText(found.length, "item")}. Drop files or folders on this page to upload them.`;
}

/** @param {Entry} entry */
function row({ name, kind, size, modified }) {
  const path = `${shown.path}/${name}`, when = new Date(modified * 1000);
  /** @param {string} verb @param {(path: string, name: string, kind: number) => Promise<unknown>} action */
  const click = (verb, action) => () => attempt(`${verb.toLowerCase()} ${name}`, () => action(path, name, kind));
  /** @type {Record<string, Parameters<typeof click>[1]>} */
  const actions = showsNodes() ? {} : { ...(kind === FOLDER ? {} : { Download: save }), Rename: rename, Delete: remove };
  const buttons = Object.entries(actions).map(([verb, action]) =>
    make("button", { ariaLabel: `${verb} ${name}`, onclick: click(verb, action) }, verb));
  const amount = kind === FOLDER ? "Folder" : kind === LINK ? "Link" : size === null ? "" : sizeText(size);
  return make("li", {},
    kind === FOLDER
      ? make("a", { className: "name", href: linkTo(path) }, name)
      : make("button", { className: "name", onclick: click("Open", preview) }, name),
    make("span", { className: "faint" }, showsNodes() ? "" : amount),
    make("span", { className: "faint when" }, modified && !isNaN(+when) ? dates.format(when) : ""),
    make("span", { className: "actions" }, ...buttons));
}

/** @param {string} path @param {string} name @param {number} kind */
async function preview(path, name, kind) {
  const to = await pipe();
  if (kind === LINK && (await to.list(path).catch(() => null))) return (location.hash = linkTo(path));
  const { handle } = await to.open(path, READ);
  const { data, ended } = await to.read(handle, 0).finally(() => to.close(handle));
  const isText = !data.includes(0);
  $("preview-name").textContent = name;
  $("preview-text").hidden = !isText;
  $("preview-text").textContent = isText ? new TextDecoder().decode(data, { stream: !ended }) : "";
  $("preview-note").textContent = !isText ? "This is not text, so there is no preview."
    : ended ? "" : `This is only the first ${sizeText(CHUNK)}.`;
  if (await converse("preview")) await save(path, name);
}

/** @param {string} path @param {string} name */
function save(path, name) {
  const job = new Job(`Download ${name}`, token());
  job.card.scrollIntoView({ block: "nearest" });
  return job.run(() => download(job, path, token()));
}

/** @param {string} path @param {string} name */
async function rename(path, name) {
  const folder = shown.path;
  if (!(await ask(`Rename ${name} to:`, "Rename", name)) || input("answer").value === name) return;
  await (await pipe()).rename(path, `${folder}/${input("answer").value}`);
  await load();
}

/** @param {string} path @param {string} name @param {number} kind */
async function remove(path, name, kind) {
  const what = kind === FOLDER ? `the folder ${name} and everything in it` : name;
  if (!(await ask(`Delete ${what}? This cannot be undone.`, "Delete"))) return;
  await (await pipe()).remove(path, kind === FOLDER);
  await load();
}

/** @param {Item[]} items @param {typeof shown} place */
async function send(items, place) {
  if (isTree && !place.path) throw new Error("Pick a node first.");
  const tops = new Set(items.map(({ path }) => path.split("/")[0]));
  const taken = place.entries.filter(({ name }) => tops.has(name)).map(({ name }) => name);
  const which = taken.length === 1 ? `${taken[0]} is` : `${taken.length} of these are`;
  if (!tops.size || (taken.length && !(await ask(`${which} here already. Replace files of the same name?`, "Replace")))) return;
  const job = new Job(`Upload ${tops.size === 1 ? [...tops][0] : countText(tops.size, "item")}`, token());
  await (lastUpload = lastUpload.then(() => job.run(() => upload(job, place.path, items, new Set(taken)))));
  if (shown.path === place.path) await attempt("show this folder", load);
}

function start() {
  if (location.hash.startsWith("#token=")) {
    sessionStorage.setItem("token", new URLSearchParams(location.hash.slice(1)).get("token") ?? "");
    history.replaceState(null, "", "#/");
  }
  if (!token()) return askForToken();
  $("login").hidden = true;
  $("main").hidden = false;
  attempt("show this folder", load);
}

$("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", input("token").value.trim());
  start();
};
for (const id of ["files", "folder"]) {
  $(`add-${id}`).onclick = () => $(id).click();
  $(id).onchange = () => {
    const items = [...(input(id).files ?? [])].map((file) => ({ path: file.webkitRelativePath || file.name, file }));
    input(id).value = "";
    attempt("upload", () => send(items, shown));
  };
}
$("make").onclick = () => attempt("make the folder", async () => {
  if (!(await ask("Name of the new folder:", "Make", ""))) return;
  await (await pipe()).mkdir(`${shown.path}/${input("answer").value}`);
  await load();
});
$("refresh").onclick = start;
$("filter").oninput = draw;
$("more").onclick = () => {
  shown.rows += ROWS_AT_A_TIME;
  draw();
};
addEventListener("dragover", (event) => {
  event.preventDefault();
  document.body.classList.add("dropping");
});
addEventListener("dragleave", () => document.body.classList.remove("dropping"));
addEventListener("drop", (event) => {
  event.preventDefault();
  document.body.classList.remove("dropping");
  // The entries can be had only while the event lasts.
  const dropped = [...(event.dataTransfer?.items ?? [])].flatMap((item) => item.webkitGetAsEntry() ?? []);
  const place = shown;
  attempt("upload", async () => {
    const items = [];
    for (const entry of dropped) for await (const item of walk(entry)) items.push(item);
    await send(items, place);
  });
});
addEventListener("beforeunload", (event) => Job.running && event.preventDefault());
addEventListener("hashchange", start);
start();
