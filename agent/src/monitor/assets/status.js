// Draws status.json, once a second. All text goes in through text nodes, and never as markup.
"use strict";

const SVG = "http://www.w3.org/2000/svg";
const ARC_RADIUS = 128;
const NODE_RADIUS = 170;
const HUES = ["#3b6fd4", "#1a9484", "#8a5cd0", "#c9791a", "#c24f8c", "#5a8f29", "#2b8cb8", "#7a6a58"];
const UNLABELLED = "#8a909c";
const STRIP_EPOCHS = 48;
const LISTED_EVENTS = 12;

/** @param {string} tag @param {string} classes @param {...(Node|string)} children */
function html(tag, classes, ...children) {
  const element = document.createElement(tag);
  element.className = classes;
  element.append(...children);
  return element;
}

/** @param {string} tag @param {Object<string, string|number>} attributes @param {...(Node|string)} children */
function svg(tag, attributes, ...children) {
  const element = document.createElementNS(SVG, tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, value));
  element.append(...children);
  return element;
}

/** @param {HTMLElement|SVGElement} element @param {string} name @param {string|number} value */
function styled(element, name, value) {
  element.style.setProperty(name, value);
  return element;
}

/** Leaves what has not changed alone, so that a selection lasts. @param {string} id @param {(Node|string)[]} children */
function fill(id, children) {
  const target = document.getElementById(id);
  const fresh = target.cloneNode(false);
  fresh.append(...children);
  if (!fresh.isEqualNode(target)) target.replaceChildren(...fresh.childNodes);
}

/** @param {string} text */
const withCode = (text) => text.split("`").map((part, index) => (index % 2 ? html("code", "", part) : part));
/** @param {number} share */
const percent = (share) => `${(100 * share).toFixed(share < 0.01 ? 2 : 0)}%`;
/** @param {number} seconds */
const clock = (seconds) => new Date(1000 * seconds).toLocaleTimeString();
/** @param {number} turn @param {number} radius */
const point = (turn, radius) => [radius * Math.sin(2 * Math.PI * turn), -radius * Math.cos(2 * Math.PI * turn)];

/** @param {number} seconds */
function span(seconds) {
  const [unit, length] = [["d", 86400], ["h", 3600], ["min", 60]].find(([, length]) => seconds >= 2 * length) ?? ["s", 1];
  return `${Math.floor(seconds / length)} ${unit}`;
}

/** @param {Object} node @param {number} count */
function drawNode(node, count) {
  const parts = [svg("title", {}, node.domain ? `${node.address} in ${node.domain}` : node.address)];
  if (node.share !== null) {
    const gap = Math.min(0.003, node.share / 4);
    const [from, to] = [node.position - node.share + gap, node.position - gap].map((turn) => point(turn, ARC_RADIUS));
    const d = `M ${from} A ${ARC_RADIUS} ${ARC_RADIUS} 0 ${Number(node.share - 2 * gap > 0.5)} 1 ${to}`;
    parts.push(svg("path", { d, class: node.settling ? "arc settling" : "arc" }));
  }
  const r = Math.min(12, Math.max(2, 320 / count));
  const [[x1, y1], [cx, cy]] = [ARC_RADIUS + 12, NODE_RADIUS].map((radius) => point(node.position, radius));
  parts.push(svg("line", { x1, y1, x2: cx, y2: cy, class: "spoke" }), svg("circle", { cx, cy, r, class: `node ${node.down}` }));
  if (node.committee) parts.push(svg("circle", { cx, cy, r: r + 4, class: "seat" }));
  if (r >= 10) parts.push(svg("text", { x: cx, y: cy, class: `number ${node.down}` }, node.number));
  return styled(svg("g", {}, ...parts), "--hue", node.hue);
}

/** @param {Object} cluster @param {?string} phase */
function drawRing(cluster, phase) {
  const placed = cluster.nodes.filter((node) => node.position !== null);
  fill("ring", [
    ...placed.map((node) => drawNode(node, placed.length)),
    svg("text", { y: -68, class: "caption" }, `version ${cluster.version}`),
    svg("text", { y: -44, class: "caption" }, "epoch"),
    svg("text", { y: -8, class: "epoch" }, String(cluster.epoch)),
    svg("text", { y: 30, class: "caption" }, `${cluster.active} of ${cluster.members} active`),
    svg("text", { y: 50, class: "caption" }, phase && phase !== "open" ? `${phase}…` : ""),
  ]);
}

/** Past the palette, the golden angle keeps neighbours apart. @param {number} index */
const domainHue = (index) => HUES[index] ?? `hsl(${Math.round(index * 137.5) % 360} 55% 42%)`;

/** @param {Object} node */
function memberRow(node) {
  const silence = node.silent_for === null ? "" : `silent for ${span(node.silent_for)}`;
  const state = node.state === "active" && silence ? silence : [node.state, silence].filter(Boolean).join(", ");
  const words = node.suspended ? ["suspended", silence].filter(Boolean).join(", ") : state;
  const tone = node.down || node.suspended ? "bad" : node.state === "active" ? "good" : "warn";
  const key = html("span", "mono faint", node.key.slice(0, 8));
  key.title = node.key;
  const cells = [
    styled(html("span", `badge ${node.down}`, node.number), "--hue", node.hue),
    html("div", "", html("span", "mono", node.address), html("div", "faint", node.domain ?? "")),
    html("span", `pill ${tone}`, words),
    node.committee ? "seated" : "",
    node.share === null ? "" : percent(node.share),
    node.release === null ? "" : html("span", "", node.release, html("span", "faint", ` · up to version ${node.max_version}`)),
    key,
  ];
  return html("tr", "", ...cells.map((cell) => html("td", "", cell)));
}

/** @param {Object} cluster */
function toleranceLines({ tolerates: { nodes, domains }, committee }) {
  const some = (count, one, many = `${one}s`) => html("b", "", `${count} ${count === 1 ? one : many}`);
  const whole = domains ? ["or ", some(domains, "whole domain")] : ["and ", html("b", "", "no whole domain")];
  const seats = `The committee of ${committee.seats}${committee.auto ? " (f_ms=auto)" : ""} survives `;
  return [
    html("li", "", "Tolerates ", some(nodes, "hostile node"), " at once, ", ...whole, "."),
    html("li", "", seats, some(committee.survives, "more loss", "more losses"), ` at once, or ${committee.survives_in_turn} one after another.`),
  ];
}

/** @param {Object} handover */
function handoverLine({ leader, since, share, newcomers }) {
  const work = newcomers.length ? ["copying to ", html("span", "mono", newcomers.join(", "))] : ["being checked"];
  return html("li", "", `${percent(share)} at `, html("span", "mono", leader), ": ", ...work, html("span", "faint", ` since epoch ${since}`));
}

/** @param {Object[]} timeline @param {number} now */
function drawTimeline(timeline, now) {
  const recent = timeline.slice(-STRIP_EPOCHS);
  fill("strip", recent.map((entry, index) => {
    const length = Math.max(0.001, (recent[index + 1]?.began ?? now) - entry.began);
    const block = html("div", entry.handovers ? "warn" : entry.events.length ? "good" : "", String(entry.epoch));
    block.title = [`epoch ${entry.epoch}, from ${clock(entry.began)}, for ${span(length)}`, ...entry.events].join("\n");
    return styled(block, "--length", 100 * Math.sqrt(length));
  }));
  const lines = timeline.flatMap((entry) =>
    entry.events.map((event) => html("li", "", html("span", "faint", `${clock(entry.began)} · epoch ${entry.epoch}`), " ", event)));
  fill("events", lines.length ? lines.reverse().slice(0, LISTED_EVENTS) : [html("li", "", "Only the committee has changed since this node started.")]);
}

/** @param {string} tone @param {string} text */
function showState(tone, text) {
  document.getElementById("state").className = `pill ${tone}`;
  fill("state", withCode(text));
}

/** @param {Object} status */
function draw({ now, address, version, ready, state, phase, timeline, cluster }) {
  document.title = `Rota · ${address}`;
  showState(ready ? "good" : "warn", state);
  fill("source", ["as seen by ", html("span", "mono", address)]);
  document.getElementById("cluster").hidden = !cluster;
  fill("concerns", (cluster?.concerns ?? []).map(({ outage, what, remedy }) =>
    html("div", `concern ${outage ? "bad" : "warn"}`, html("b", "", what[0].toUpperCase() + what.slice(1)), ...withCode(remedy), ".")));
  if (!cluster) return;

  cluster.nodes.sort((a, b) => a.address.localeCompare(b.address, "en", { numeric: true }));
  const domains = [...new Set(cluster.nodes.map((node) => node.domain).filter(Boolean))].sort();
  const hues = new Map(domains.map((domain, index) => [domain, domainHue(index)]));
  cluster.nodes.forEach((node, index) => {
    node.number = String(index + 1);
    node.hue = domains.length ? (hues.get(node.domain) ?? UNLABELLED) : HUES[index % HUES.length];
    node.down = node.state === "inactive" || node.silent_for !== null ? "down" : "";
  });
  drawRing(cluster, phase);
  fill("tolerance", toleranceLines(cluster));
  fill("domains", domains.map((domain) => html("span", "", styled(html("i", "key domain"), "--hue", hues.get(domain)), domain)));
  fill("members", cluster.nodes.map(memberRow));
  fill("handovers", cluster.handovers.length ? cluster.handovers.map(handoverLine) : [html("li", "faint", "None: every group holds its arc.")]);
  drawTimeline(timeline, now);
  const omitted = cluster.members > cluster.nodes.length ? [`showing ${cluster.nodes.length} of ${cluster.members} members`] : [];
  fill("settings", [[...omitted, `cluster ${cluster.id.slice(0, 8)}`, `Rota ${version}`, ...cluster.settings.map((pair) => pair.join("="))].join(" · ")]);
}

async function poll() {
  try {
    const response = await fetch("status.json", { signal: AbortSignal.timeout(5000) });
    draw(await response.json());
  } catch (error) {
    showState("bad", "this node does not answer; what is shown is old");
    console.error(error);
  }
  setTimeout(poll, 1000);
}

poll();
