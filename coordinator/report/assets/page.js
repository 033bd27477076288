// Draws a Page (see page.py) and, on the live page, keeps asking for the next one.
// Text reaches the document only as text nodes and attribute values.
"use strict";

// Drawing may take this share of the time, as the browser often shares the run's machine.
const DRAWING_SHARE = 0.05;
const MIN_REST_MS = 1000;
const RETRY_MS = 500;
const MAX_FAILURES = 10;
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

function drawHead({ title, subtitle, verdict, tiles }) {
  document.title = `${verdict.headline} · ${title} · varmesh`;
  find("h1").textContent = title;
  find("#subtitle").textContent = subtitle;
  find("#verdict").className = verdict.tone;
  fill(find("#verdict"), [
    make("h2", "", verdict.headline),
    make("p", "", verdict.message),
    ...verdict.warnings.map((text) => make("p", "warning", text)),
    ...verdict.notes.map((text) => make("p", "note", text)),
  ]);
  const drawTile = ({ label, value, detail, tone }) =>
    make("div", `tile ${tone}`, make("span", "", label), make("b", "", value), make("span", "", detail));
  fill(find("#tiles"), tiles.map(drawTile));
}

function drawTable(body, { title, header, rows, text_columns, marked_row, folded }) {
  const line = (tag, cells, className) =>
    make("tr", className, ...cells.map((text, i) => make(tag, i < text_columns ? "" : "number", text)));
  const lines = rows.map((cells, i) => line("td", cells, i === marked_row ? "marked" : ""));
  const table = make("table", "", make("thead", "", line("th", header, "")), fill(make("tbody", ""), lines));
  const scroller = make("div", "scroller", table);
  body.replaceChildren(folded ? make("details", "", make("summary", "", title), scroller) : scroller);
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

function drawChart(body, { traces, layout }) {
  body.style.height = `${layout.height}px`;
  // An unchanged uirevision keeps the reader's zoom and hidden traces through an update.
  return Plotly.react(body, traces, { ...layout, uirevision: "kept" }, PLOT_CONFIG);
}

function placeCards(panels) {
  const drawerOf = (panel) =>
    panel.traces ? drawChart : panel.rows ? drawTable : panel.cells ? drawCells : null;
  const wanted = new Map(panels.map((panel) => [panel.title, panel]));
  for (const [title, card] of cards) {
    const panel = wanted.get(title);
    if (panel && drawerOf(panel) === card.draw) continue;
    if (card.draw === drawChart) Plotly.purge(card.body);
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
