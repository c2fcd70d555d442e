// The namespace as a live tree. Everything from the edge is shown with textContent, never as markup.

const MAX_PATHS = 5000;
const POINTS = 60;
const SAMPLE_MS = 250;
// A page cannot see the edge's pings, so it asks for itself when it has heard nothing for a while.
const PING_AFTER_MS = 3000;
const PATIENCE_MS = 8000;
const NUMERIC = /^([uif]\d+|decimal)$/;

/**
 * @typedef {{ status?: number, reason?: string, token?: string, user?: string, address: string,
 *   subscription?: string, type: string, data?: unknown }} Payload
 * @typedef {{ path: string, parent: Branch | null, children: Map<string, Branch>, element: HTMLElement,
 *   value: HTMLElement, type: HTMLElement, chart: HTMLCanvasElement, latest: Payload | null, history: number[] }} Branch
 */

/** @param {string} id @returns {HTMLInputElement} */
const byId = (id) => /** @type {HTMLInputElement} */ (document.getElementById(id));

/** @type {Map<string, Branch>} */
const branches = new Map();
/** @type {Set<Branch>} */
const changed = new Set();
/** @type {WebSocket | null} */
let socket = null;
/** Ends the present connection, or the attempt at one. @type {AbortController | null} */
let connection = null;
let heardAt = 0;
/** Since when an answer is awaited. @type {number | null} */
let askedAt = null;
let pattern = "";
let paths = 0;
let overflows = false;
let failures = 0;

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {HTMLElement} parent @param {Tag} tag @param {string} className
 * @returns {HTMLElementTagNameMap[Tag]}
 */
function add(parent, tag, className) {
  return parent.appendChild(Object.assign(document.createElement(tag), { className }));
}

/** @param {string} path @returns {Branch} */
function branchFor(path) {
  const known = branches.get(path);
  if (known) return known;
  const cut = path.lastIndexOf("/");
  const parent = cut > 0 ? branchFor(path.slice(0, cut)) : null;
  const holder = parent?.element ?? byId("tree");
  const element = add(holder, "div", "branch");
  const row = Object.assign(add(element, "div", "row"), { title: path });
  add(row, "span", "name").textContent = path.slice(cut + 1) || "/";
  const [value, type] = [add(row, "span", "value"), add(row, "span", "type")];
  const chart = Object.assign(add(row, "canvas", ""), { width: 240, height: 44 });
  /** @type {Branch} */
  const branch = { path, parent, children: new Map(), element, value, type, chart, latest: null, history: [] };

  const siblings = parent ? [...parent.children.values()] : [...branches.values()].filter((other) => !other.parent);
  const later = siblings.filter((other) => order.compare(other.path, path) > 0);
  holder.insertBefore(element, later.sort((a, b) => order.compare(a.path, b.path))[0]?.element ?? null);
  row.addEventListener("click", () => branch.children.size && element.classList.toggle("folded"));
  parent?.children.set(path, branch);
  parent?.element.classList.add("parent");
  branches.set(path, branch);
  return branch;
}
const order = new Intl.Collator("en", { numeric: true });

/** Removes a branch that has nothing left to show, and then its parents. @param {Branch | null} branch */
function prune(branch) {
  if (!branch || branch.latest || branch.children.size) return;
  branch.element.remove();
  branches.delete(branch.path);
  branch.parent?.children.delete(branch.path);
  branch.parent?.element.classList.toggle("parent", branch.parent.children.size > 0);
  prune(branch.parent);
}

/** @param {string} action @param {Payload} payload */
function take(action, payload) {
  const known = branches.get(payload.address);
  if (action === "notify" && !known?.latest && paths >= MAX_PATHS) {
    overflows = true;
  } else if (action === "notify") {
    const branch = branchFor(payload.address);
    paths += branch.latest ? 0 : 1;
    branch.latest = payload;
    branch.element.classList.remove("gap");
    changed.add(branch);
  } else if (known?.latest && action === "gap") {
    known.element.classList.add("gap");
    known.type.textContent = "gap";
  } else if (known?.latest) {
    paths -= 1;
    Object.assign(known, { latest: null, history: [] });
    changed.add(known);
    prune(known);
  }
}

/** Values are drawn once a frame, however fast they come. */
function draw() {
  for (const { latest, value, type } of changed) {
    const text = !latest ? "" : typeof latest.data === "string" ? latest.data : JSON.stringify(latest.data);
    value.textContent = value.title = text.slice(0, 2000);
    type.textContent = latest?.type ?? "";
  }
  changed.clear();
  requestAnimationFrame(draw);
}

/** @param {Branch} branch */
function drawSparkline({ chart, history }) {
  const { top, height } = chart.getBoundingClientRect();
  const pen = height > 0 && top > -height && top < innerHeight ? chart.getContext("2d") : null;
  if (!pen) return;
  const [low, high] = [Math.min(...history), Math.max(...history)];
  pen.reset();
  Object.assign(pen, { strokeStyle: getComputedStyle(chart).color, lineWidth: 2.5, lineJoin: "round" });
  history.forEach((number, at) => {
    const share = high > low ? (number - low) / (high - low) : 0.5;
    pen.lineTo(((POINTS - history.length + at) * chart.width) / (POINTS - 1), chart.height - 4 - share * (chart.height - 8));
  });
  pen.stroke();
}

function sample() {
  for (const branch of branches.values()) {
    const number = branch.latest && NUMERIC.test(branch.latest.type) ? Number(branch.latest.data) : NaN;
    if (!Number.isFinite(number)) continue;
    branch.history = [...branch.history.slice(1 - POINTS), number];
    drawSparkline(branch);
  }
  const count = `${paths.toLocaleString("en")} ${paths === 1 ? "path" : "paths"}`;
  const more = overflows ? ", and more that do not fit: narrow the pattern" : "";
  byId("summary").textContent = !pattern ? "" : paths ? count + more : `Nothing matches ${pattern} yet.`;
}

/** @param {string} action @param {object | null} payload */
function send(action, payload) {
  const options = action.endsWith("subscribe") ? { conflate: true } : {};
  if (socket?.readyState === WebSocket.OPEN) socket.send(JSON.stringify({ tx: action, time: Date.now(), action, options, payload }));
}

function watch() {
  if (pattern) send("unsubscribe", { address: pattern });
  pattern = byId("pattern").value.trim() || "/**";
  [paths, overflows] = [0, false];
  branches.clear();
  byId("tree").replaceChildren();
  byId("message").textContent = "";
  history.replaceState(null, "", `#${encodeURI(pattern)}`);
  send("subscribe", { address: pattern });
}

/** @param {string} text @param {boolean} live */
function showState(text, live) {
  Object.assign(byId("state"), { textContent: text, className: live ? "live" : "" });
  byId("tree").className = live ? "" : "stale";
}

/** @param {Payload} payload */
function loggedIn({ status, token, user, reason }) {
  const wasAsking = !byId("login").hidden;
  byId("login").hidden = status === 1;
  if (status === 1) {
    sessionStorage.setItem("token", token ?? "");
    byId("password").value = "";
    failures = 0;
    showState(user ? `live as ${user}` : "live", true);
    return watch();
  }
  sessionStorage.removeItem("token");
  byId("message").textContent = wasAsking ? (reason ?? "") : "";
  showState("logged out", false);
}

/** A login that is waiting for a connection. @type {object | null} */
let credentials = null;

/** Addresses are relative to the page, which a proxy may serve under a prefix. */
function connect() {
  connection?.abort();
  connection = new AbortController();
  const { signal } = connection;
  askedAt = performance.now();
  const url = new URL(".", location.href);
  url.protocol = location.protocol === "https:" ? "wss:" : "ws:";
  const own = new WebSocket(url);
  socket = own;
  signal.addEventListener("abort", () => own.close());
  own.addEventListener("open", logIn, { signal });
  own.addEventListener("message", receive, { signal });
  own.addEventListener("close", disconnect, { signal });
}

function logIn() {
  const token = sessionStorage.getItem("token");
  send("authenticate", credentials ?? (token ? { token } : null));
  credentials = null;
}

/** @param {MessageEvent<string>} event */
function receive(event) {
  heardAt = performance.now();
  askedAt = null;
  const { action, payload } = /** @type {{ action: string, payload: Payload }} */ (JSON.parse(event.data));
  if (action === "authenticate-ack") loggedIn(payload);
  else if (action === "subscribe-ack") byId("message").textContent = payload.reason ?? "";
  else if (payload.subscription === pattern) take(action, payload);
}

function disconnect() {
  connection?.abort();
  connection = null;
  pattern = "";
  // The edge closes a connection that does not log in, and the form opens another.
  if (!byId("login").hidden) return;
  showState("reconnecting", false);
  setTimeout(connect, Math.min(++failures * 500, 5000) * (0.5 + Math.random()));
}

/** A hidden page's timers run seldom, so the patience counts from the question. */
function checkConnection() {
  const now = performance.now();
  if (!connection) return;
  if (askedAt === null && now - heardAt >= PING_AFTER_MS) {
    askedAt = now;
    send("ping", null);
  } else if (askedAt !== null && now - askedAt >= PATIENCE_MS) {
    console.warn("The edge does not answer; connecting again.");
    disconnect();
  }
}

byId("search").addEventListener("submit", (event) => {
  event.preventDefault();
  watch();
});
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  const given = { user: byId("user").value, password: byId("password").value };
  if (socket?.readyState === WebSocket.OPEN) return send("authenticate", given);
  credentials = given;
  connect();
});
try {
  byId("pattern").value = decodeURI(location.hash.slice(1)) || "/**";
} catch {
  byId("pattern").value = location.hash.slice(1);
}
setInterval(sample, SAMPLE_MS);
setInterval(checkConnection, 500);
requestAnimationFrame(draw);
connect();
