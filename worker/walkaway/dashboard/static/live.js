// Keeps the page current. The server renders everything, and the page works without this.

const INTERVAL = 2000;
const connection = document.getElementById("connection");
const pause = document.getElementById("pause");
let paused = false;

function report(text, tone) {
  if (connection.textContent !== text) connection.textContent = text;
  connection.className = tone;
}

// XMLHttpRequest parses the reply itself, so no string is ever turned into markup here.
function load() {
  return new Promise((resolve) => {
    const request = new XMLHttpRequest();
    request.open("GET", location.href);
    request.responseType = "document";
    request.timeout = 15000;
    request.onloadend = () => resolve(request);
    request.send();
  });
}

// Changes only what differs, so that focus, a click under way and an open question survive.
function patch(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  if (old.nodeName !== fresh.nodeName || old.nodeType !== Node.ELEMENT_NODE) {
    old.replaceWith(fresh);
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (name !== "open" && !fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  const before = [...old.childNodes];
  const after = [...fresh.childNodes];
  after.forEach((node, i) => (before[i] ? patch(before[i], node) : old.append(node)));
  before.slice(after.length).forEach((node) => node.remove());
}

function show(page) {
  const live = document.getElementById("live");
  const link = document.activeElement.closest("#live a");
  const target = link?.href;
  patch(live, page.getElementById("live"));
  document.title = page.title;
  // A new job pushes the rows down. Focus stays with the job, and not with its old place.
  if (link && (link.href !== target || !link.isConnected)) {
    [...live.querySelectorAll("a")].find((a) => a.href === target)?.focus({ preventScroll: true });
  }
}

async function refresh() {
  const { status, response } = await load();
  if (paused) return;
  if (response?.getElementById("live")) {
    report("Live", "succeeded");
    if (getSelection().isCollapsed) show(response); // or someone is copying an id
  } else if (status === 200 || status === 404) {
    location.reload(); // the login or the job has expired
  } else {
    report("Out of date", "failed");
  }
}

async function keepUp() {
  for (let took = 0; ; ) {
    await new Promise((resolve) => setTimeout(resolve, Math.max(INTERVAL, Math.min(10 * took, 10000))));
    const started = performance.now();
    if (!paused && !document.hidden) await refresh();
    took = performance.now() - started;
  }
}

pause.hidden = false;
pause.addEventListener("click", () => {
  paused = !paused;
  pause.textContent = paused ? "Go live" : "Pause";
  report(paused ? "Paused" : "Live", paused ? "queued" : "succeeded");
});

document.addEventListener("keydown", (event) => {
  const search = document.getElementById("search");
  const question = document.querySelector("details[open]");
  if (event.key === "/" && search && event.target !== search) {
    event.preventDefault();
    search.select();
    search.focus();
  } else if (event.key === "Escape" && question) {
    question.open = false;
    question.querySelector("summary").focus();
  }
});

report("Live", "succeeded");
keepUp();
