// Draws a Page (see page.py) and, on the live page, keeps asking for the next one.
// Text reaches the document only as text nodes and attribute values.
"use strict";

// Drawing may take this share of the time, as the browser often shares the run's machine.
const DRAWING_SHARE = 0.05;
const MIN_REST_MS = 1000;
const RETRY_MS = 500;
const MAX_FAILURES = 10;
// A longer table shows the first rows in its present order, and the rest on request.
const FIRST_ROWS = 500;
const TILES_IN_A_ROW = 7;
const PLOT_CONFIG = {
  displaylogo: false,
  responsive: true,
  modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
};

const find = (selector) => document.querySelector(selector);
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const cards = new Map();

function make(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

function fill(parent, children) {
  const fragment = document.createDocumentFragment();
  for (const child of children) fragment.append(child);
  parent.replaceChildren(fragment);
  return parent;
}

// A flag stays on one line, so that it can be read and copied.
function remark(className, text) {
  const parts = text.split(/(--[a-z][a-z-]{0,30})/);
  return make("p", className, ...parts.map((part, i) => (i % 2 ? make("code", "", part) : part)));
}

function drawHead({ title, subtitle, faults, verdict, tiles }) {
  document.title = `${verdict.headline} · ${title} · varmesh`;
  find("h1").textContent = title;
  find("#subtitle").textContent = subtitle;
  find("#faults").textContent = faults;
  find("#verdict").className = verdict.tone;
  fill(find("#verdict"), [
    make("h2", "", verdict.headline),
    ...(verdict.finding ? [remark("finding", verdict.finding)] : []),
    make("ul", "checks", ...verdict.checks.map(([tone, text]) => make("li", tone, text))),
    remark("", verdict.message),
    ...verdict.warnings.map((text) => remark("warning", text)),
    ...verdict.notes.map((text) => remark("note", text)),
  ]);
  const drawTile = ({ label, value, detail, tone }) =>
    make("div", `tile ${tone}`, make("span", "", label), make("b", "", value), make("span", "", detail));
  // Rows of about equal length, where one is not enough.
  find("#tiles").style.setProperty("--columns", Math.ceil(tiles.length / Math.ceil(tiles.length / TILES_IN_A_ROW)));
  fill(find("#tiles"), tiles.map(drawTile));
}

// The rows' numbers, sorted by a column. A cell without a number comes last either way.
function rowOrder({ rows, text_columns }, { column, descending }) {
  const order = [...rows.keys()];
  if (column === undefined) return order;
  const sign = descending ? -1 : 1;
  if (column < text_columns) {
    const { compare } = new Intl.Collator("en", { numeric: true });
    return order.sort((a, b) => sign * compare(rows[a][column], rows[b][column]));
  }
  const keys = rows.map((row) => parseFloat(row[column].replaceAll(",", "").replace("−", "-")));
  return order.sort((a, b) => isNaN(keys[a]) - isNaN(keys[b]) || sign * (keys[a] - keys[b]) || 0);
}

// Made once, so that the reader's order, place and focus outlast an update.
function makeTable(body, { title, header, text_columns, folded, sortable }) {
  const view = { header: header.join(), rows: make("tbody", ""), more: make("button", "more") };
  const heads = header.map((text, column) => {
    const head = make("th", column < text_columns ? "" : "number", sortable ? make("button", "", text) : text);
    if (!sortable) return head;
    head.onclick = () => {
      view.descending = view.column === column && !view.descending;
      view.column = column;
      for (const other of heads) other.removeAttribute("aria-sort");
      head.setAttribute("aria-sort", view.descending ? "descending" : "ascending");
      fillTable(view);
    };
    return head;
  });
  view.more.onclick = () => fillTable(Object.assign(view, { whole: true }));
  const table = make("table", "", make("thead", "", make("tr", "", ...heads)), view.rows);
  const parts = [make("div", "scroller", table), view.more];
  fill(body, folded ? [make("details", "", make("summary", "", title), ...parts)] : parts);
  return view;
}

function fillTable(view) {
  const { rows, text_columns, marked_row, red_cells } = view.table;
  const red = new Set(red_cells.map(String));
  const cell = (row) => (text, column) => {
    const kind = column < text_columns ? "" : "number";
    return make("td", red.has(`${row},${column}`) ? `${kind} bad` : kind, text);
  };
  const shown = rowOrder(view.table, view).slice(0, view.whole ? rows.length : FIRST_ROWS);
  fill(view.rows, shown.map((i) => make("tr", i === marked_row ? "marked" : "", ...rows[i].map(cell(i)))));
  view.more.hidden = shown.length === rows.length;
  view.more.textContent = `Show all ${rows.length.toLocaleString("en")} rows`;
}

function drawTable(body, table) {
  if (body.view?.header !== table.header.join()) body.view = makeTable(body, table);
  fillTable(Object.assign(body.view, { table }));
}

function drawCells(body, { cells, legend }) {
  if (!body.firstChild) {
    const grid = make("div", cells.length > 600 ? "cells dense" : "cells");
    body.append(make("div", "legend"), fill(grid, cells.map(() => make("i", ""))));
  }
  const entry = ([tone, text]) => make("span", "", make("i", tone), text);
  fill(body.firstChild, legend.map(entry));
  const squares = body.lastChild.children;
  cells.forEach(([tone, text], i) => {
    if (squares[i].className !== tone) squares[i].className = tone;
    squares[i].title = text;
  });
}

async function sendChange(change, status) {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  const headers = { Authorization: `Bearer ${token}`, "Content-Type": "application/json" };
  const answer = await fetch("faults", { method: "POST", headers, body: JSON.stringify(change) })
    .then((response) => response.json())
    .catch(() => ({ error: "no answer from the run" }));
  status.className = answer.error ? "bad" : "good";
  status.textContent = answer.error ? `Not done: ${answer.error}.` : `${answer.text}.`;
}

// Made once, so that an update leaves alone what is being typed.
function drawControls(body, { buses, links }) {
  if (body.firstChild) return;
  const status = make("p", "");
  status.setAttribute("role", "status");
  const choice = (texts) => fill(make("select", ""), texts.map((text) => new Option(text)));
  const number = (max) => Object.assign(make("input", ""), { type: "number", min: 0, max, step: "any" });
  const [link, bus] = [choice(["all links", ...links.map((ends) => ends.join(" – "))]), choice(buses)];
  const [delay, loss] = [number(3600000), number(100)];
  const typed = (input, divisor) => (input.value === "" ? null : input.valueAsNumber / divisor);
  const onLink = () => ({ between: links[link.selectedIndex - 1] });
  const onBus = () => ({ bus: buses[bus.selectedIndex] });
  const withValues = () => ({ ...onLink(), delay_ms: typed(delay, 1), drop: typed(loss, 100) });
  const button = (text, details) =>
    Object.assign(make("button", "", text), {
      onclick: () => sendChange({ action: text.toLowerCase(), ...details() }, status),
    });
  const field = (text, input) => make("label", "", text, input);
  body.append(
    make("div", "controls", field("Link", link), button("Cut", onLink), button("Heal", onLink),
      field("Delay, ms", delay), field("Loss, %", loss), button("Set", withValues)),
    make("div", "controls", field("Agent", bus), button("Crash", onBus), button("Restart", onBus)),
    status,
  );
}

function drawChart(body, { traces, layout, min_width_px }) {
  const plot = body.firstChild ?? body.appendChild(make("div", ""));
  Object.assign(plot.style, { height: `${layout.height}px`, minWidth: `${min_width_px}px` });
  // A finger scrolls the page, until its owner picks a tool.
  const dragmode = matchMedia("(pointer: coarse)").matches ? false : "zoom";
  // An unchanged uirevision keeps the reader's zoom and hidden traces through an update.
  return Plotly.react(plot, traces, { ...layout, dragmode, uirevision: "kept" }, PLOT_CONFIG);
}

function placeCards(panels) {
  const drawerOf = (panel) =>
    panel.traces ? drawChart : panel.rows ? drawTable : panel.cells ? drawCells : panel.links ? drawControls : null;
  const wanted = new Map(panels.map((panel) => [panel.title, panel]));
  for (const [title, card] of cards) {
    const panel = wanted.get(title);
    if (panel && drawerOf(panel) === card.draw) continue;
    if (card.draw === drawChart && card.body.firstChild) Plotly.purge(card.body.firstChild);
    card.element.remove();
    cards.delete(title);
  }
  return panels.map((panel, position) => {
    if (!cards.has(panel.title)) {
      const [caption, body] = [make("p", "caption"), make("div", "body")];
      const element = make("article", "", make("h3", "", panel.title), caption, body);
      cards.set(panel.title, { element, caption, body, draw: drawerOf(panel) });
    }
    const card = cards.get(panel.title);
    card.caption.textContent = panel.caption;
    card.element.classList.toggle("wide", panel.wide);
    card.element.classList.toggle("chart", card.draw === drawChart);
    card.element.classList.toggle("folded", Boolean(panel.folded));
    const inPlace = find("main").children[position] ?? null;
    if (inPlace !== card.element) find("main").insertBefore(card.element, inPlace);
    return card;
  });
}

async function drawPanels(page) {
  for (const [i, card] of placeCards(page.panels).entries()) {
    if (card.draw === drawChart) await pause(0); // lets the browser show what there is so far
    await card.draw?.(card.body, page.panels[i]);
  }
  document.body.dataset.drawn = page.verdict.tone;
}

function showLink(tone, text) {
  find("#link").className = tone;
  find("#link").textContent = text;
}

// The next update, null if there was no news in time, or undefined if the run does not answer.
async function ask(viewer, seen, restMs) {
  try {
    const response = await fetch(`state?viewer=${viewer}&seen=${seen}&rest_ms=${restMs}`);
    return response.status === 204 ? null : await response.json();
  } catch {
    return undefined;
  }
}

async function follow({ viewer, update }) {
  let [seen, restMs, failures, waiting, drawing] = [0, MIN_REST_MS, 0, null, false];

  async function drawWaiting() {
    while (waiting && !drawing && !document.hidden) {
      const [page, began] = [waiting, performance.now()];
      [waiting, drawing] = [null, true];
      await drawPanels(page).finally(() => (drawing = false));
      restMs = Math.max(MIN_REST_MS, Math.round((performance.now() - began) / DRAWING_SHARE));
    }
  }
  document.addEventListener("visibilitychange", drawWaiting);

  while (failures < MAX_FAILURES) {
    if (update) {
      [seen, waiting] = [update.version, update.page];
      drawHead(update.page);
      // Once the next request has left, so that the verdict never waits for a drawing.
      setTimeout(drawWaiting);
    }
    if (update?.final) {
      showLink("plain", "The run has ended.");
      return ask(viewer, seen, 0); // the run waits to hear that the verdict has arrived
    }
    if (update === undefined) {
      failures += 1;
      showLink("bad", "No answer from the run. This is the last that was heard.");
      await pause(RETRY_MS);
    } else {
      failures = 0;
      showLink("busy", "Live");
    }
    update = await ask(viewer, seen, restMs);
  }
}

const start = JSON.parse(find("#start").textContent);
if (start.page) {
  drawHead(start.page);
  drawPanels(start.page);
} else {
  follow(start);
}
