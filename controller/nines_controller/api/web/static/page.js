// Asks the controller for its state once a second, and shows it or says why it cannot.

import { NetworkMap } from "./map.js";
import * as panels from "./panels.js";
import { byId, element, fill, moment } from "./text.js";

const PAUSE_MS = 1000;
const PATIENCE_MS = 5000;
const SUBJECTS = "[data-link], [data-site], [data-flow], [data-request]";

const main = document.querySelector("main");
const map = new NetworkMap();
let state = null;
let [pointed, pinned] = [null, null];

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.json();
}

async function refresh() {
  let answer, drawing;
  try {
    answer = await get("state.json");
    if (answer.leader && answer.map !== map.id) drawing = await get("map.json");
  } catch {
    return announce("lost", ["The controller does not answer. Still trying."]);
  }
  if (!answer.leader) {
    return announce("standby", ["This replica is not the leader. The leader's page shows the network."]);
  }
  state = answer;
  if (drawing) map.draw(drawing);
  map.colour(state.status);
  panels.showHeader(state);
  panels.showClasses(state);
  panels.showReactions(state);
  panels.showRequests(state);
  panels.showFlows(state);
  panels.showLinks(state);
  explain();
  announce("live", panels.noticesOf(state));
}

function announce(connection, notices) {
  const stale = connection !== "live";
  if (stale && state) notices = [`${notices[0]} What is below is from ${moment(state.time)}.`];
  const down = state?.status.links.filter((link) => link.state === "down").length;
  const news = stale ? connection : down && `${down} down`;
  document.title = [news, state?.status.network, "Nines"].filter(Boolean).join(" · ");
  document.body.dataset.connection = byId("connection").dataset.look = connection;
  fill("connection", [connection]);
  fill("notices", notices.map((text) => element("p", { class: "notice" }, text)));
  main.hidden = !state;
}

function explain() {
  const { text, links } = panels.describe(pointed ?? pinned ?? {}, state);
  fill("detail", [text]);
  map.highlight(links);
}

function subjectOf(event) {
  const found = event.target.closest(SUBJECTS);
  return found && { ...found.dataset };
}

for (const kind of ["pointerover", "focusin"]) {
  main.addEventListener(kind, (event) => {
    pointed = subjectOf(event);
    explain();
  });
}
main.addEventListener("pointerleave", () => {
  pointed = null;
  explain();
});
main.addEventListener("click", (event) => {
  if (!event.target.closest("button")) pinned = subjectOf(event);
  explain();
});

while (true) {
  await refresh().catch((error) => {
    reportError(error);
    announce("lost", ["This page cannot read the controller's answer. Reload it."]);
  });
  await new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
}
