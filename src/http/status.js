// Redraws the status page every second. Names come from peers, so they only ever become text.

/** @typedef {{links: number, bytes: number, frames: number, queued_bytes: number, cpu_seconds: number}} Core */
/** @typedef {{node: number, parent: ?string, nodes: [number, string, number][], unlisted: number, busiest: [string, number][], data_connections: [number, string, number][]}} Branch */
/** @typedef {{name: string, version: string, seconds: number, unready: ?string, cores: Core[], branch: Branch}} Status */

const SAMPLES = 60;
/** @type {number[]} */
const rates = [];
/** @type {Status | undefined} */
let previous;

/** @param {string} id @returns {HTMLElement} */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} tag @param {...(string | Node)} content @returns {HTMLElement} */
function make(tag, ...content) {
  const made = document.createElement(tag);
  made.append(...content);
  return made;
}

/** @param {number} bytes @returns {string} */
function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 4);
  const figure = bytes / 1024 ** power;
  return `${figure.toFixed(power > 0 && figure < 100 ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @param {string} id @param {string[][]} rows */
function fill(id, rows) {
  element(id).replaceChildren(...rows.map((row) => make("tr", ...row.map((cell) => make("td", cell)))));
}

/** @param {Status} status */
function drawTree({ name, branch }) {
  const top = make("ul");
  const lists = new Map([[branch.node, top]]);
  const others = branch.nodes.filter(([node]) => node !== branch.node);
  for (const [node] of others) lists.set(node, make("ul"));
  const counts = new Map(branch.data_connections.map(([node, , count]) => [node, count]));
  /** @param {number} node @returns {string} */
  const connections = (node) => {
    const count = counts.get(node);
    counts.delete(node);
    return count ? `, ${count} data connection${count === 1 ? "" : "s"}` : "";
  };
  const own = connections(branch.node);
  for (const [node, label, hub] of others) {
    const item = make("li", `${label} (${node})${connections(node)}`, lists.get(node) ?? "");
    const list = lists.get(hub);
    (list && !item.contains(list) ? list : top).append(item);
  }
  // Those that only call, from a command or from another branch.
  for (const [node, label] of branch.data_connections) {
    if (counts.has(node)) top.append(make("li", `${label || "node"} (${node})${connections(node)}`));
  }
  if (branch.unlisted > 0) top.append(make("li", `and ${branch.unlisted} more`));
  const beneath = branch.parent === null ? "" : `, beneath ${branch.parent}`;
  element("tree").replaceChildren(make("li", `${name} (${branch.node})${beneath}${own}`, top));
}

/** @param {Status} now @param {Status} then */
function drawRates(now, then) {
  /** @param {number} index @param {keyof Core} key @returns {number} */
  const rate = (index, key) => (now.cores[index][key] - then.cores[index][key]) / (now.seconds - then.seconds);
  /** @param {(index: number) => number} value @returns {number} */
  const sum = (value) => now.cores.reduce((all, _, index) => all + value(index), 0);
  const bytes = sum((index) => rate(index, "bytes"));
  if (rates.push(bytes) > SAMPLES + 1) rates.shift();
  const [most, start] = [Math.max(...rates, 1), SAMPLES + 1 - rates.length];
  const points = rates.map((value, index) => `${start + index},${100 - (95 * value) / most}`);
  element("graph").setAttribute("points", `${start},101 ${points.join(" ")} ${SAMPLES},101`);
  element("rate").textContent = `${size(bytes)}/s`;
  const frames = Math.round(sum((index) => rate(index, "frames"))).toLocaleString("en");
  element("totals").textContent = `${frames} frames/s · ${size(sum((index) => now.cores[index].bytes))} in all`;
  const rows = now.cores.map((core, index) => [
    `${index}`,
    `${Math.min(100, Math.round(100 * rate(index, "cpu_seconds")))}%`,
    `${core.links}`,
    `${size(rate(index, "bytes"))}/s`,
    size(core.queued_bytes),
  ]);
  fill("cores", rows);
}

/** @param {string} text @param {boolean} bad */
function say(text, bad) {
  element("state").textContent = text;
  element("state").classList.toggle("bad", bad);
}

async function refresh() {
  try {
    const answer = await fetch(`status.json${location.search}`);
    if (!answer.ok) throw new Error(await answer.text());
    /** @type {Status} */
    const status = await answer.json();
    document.title = element("name").textContent = `${status.name} · ringhaul`;
    const state = status.unready ? `Not ready: ${status.unready}` : "Ready";
    say(`${state} · version ${status.version} · up ${Math.floor(status.seconds / 60)} min`, Boolean(status.unready));
    drawTree(status);
    fill("busiest", status.branch.busiest.map(([name, rate]) => [name, `${size(rate)}/s`]));
    // A hub that has restarted counts from zero again.
    if (previous && previous.seconds < status.seconds) drawRates(status, previous);
    previous = status;
  } catch (error) {
    previous = undefined;
    say(`No answer from the hub (${error instanceof Error ? error.message : error}). Trying again.`, true);
  }
  setTimeout(refresh, 1000);
}

refresh();
