// Everything but the map, each part a function of the controller's state.

import { loadOf, lookOf, troubleAt } from "./map.js";
import { availability, bar, byId, count, duration, element, fill, moment, note, percent, rate } from "./text.js";

const MOST_LINKS = 25;
const MOST_TUNNELS = 4;
const NOISE = 0.1;
const WINDOW_SECONDS = 30 * 86400;

const flowKey = (flow) => JSON.stringify([flow.source, flow.target, flow.traffic_class]);

const cell = (...children) => element("td", {}, ...children);
const figure = (...children) => element("td", { class: "number" }, ...children);
const pill = (text, look) => element("span", { class: "pill", "data-look": look }, text);
const slaPill = (sla) => pill(sla, sla);
const arrow = (pair) => `${pair.source} → ${pair.target}`;

export function showHeader({ status }) {
  const { sites, plan } = status;
  const facts = [
    ["scheme", status.scheme],
    ["plan", plan ? `${duration(Math.max(1, Math.round(plan.age_seconds)))} old` : "none yet"],
    ["brokers", `${sites.filter((site) => site.connected).length} of ${sites.length}`],
    ["agents", String(sites.reduce((sum, site) => sum + site.agents, 0))],
  ];
  const items = facts.map(([name, value]) => element("li", {}, note(`${name} `), value));
  if (status.planning) items.push(element("li", {}, note("planning…")));
  fill("network", [status.network]);
  fill("facts", items);
}

export function noticesOf({ status }) {
  const notices = [status.error, ...status.warnings].filter(Boolean);
  const gone = status.sites.filter((site) => !site.connected).map((site) => site.name);
  if (gone.length) notices.push(`No broker is connected at ${some(gone)}.`);
  const refusing = status.sites.filter((site) => site.error);
  return [...notices, ...refusing.slice(0, 3).map((site) => `${site.name}: ${site.error}`)];
}

function some(names, most = 6) {
  const rest = names.length - most;
  return names.slice(0, most).join(", ") + (rest > 0 ? ` and ${rest} more` : "");
}

export function showClasses({ status }) {
  fill("classes", status.classes.map((known) => classCard(known, status.plan)));
}

function classCard(known, planned) {
  const budget = known.error_budget;
  const time = duration(Math.abs(budget) * (1 - known.availability) * WINDOW_SECONDS);
  const stat = (name, ...value) => element("div", {}, element("dt", {}, name), element("dd", {}, ...value));
  const ifPlanned = (text) => (planned ? text : "–");
  return element(
    "article",
    { class: "card" },
    element(
      "div",
      { class: "heading" },
      element("h2", {}, known.name),
      note(`${availability(known.availability)} of the time`),
      planned ? slaPill(known.sla) : pill("no plan", "drained"),
    ),
    element(
      "dl",
      {},
      stat("Planned loss", ifPlanned(percent(known.percentile_loss))),
      stat("Worst loss now", ifPlanned(percent(known.worst_loss))),
      stat("Below promise", ifPlanned(count(known.flows_below_promise, "flow"))),
      stat(
        "Error budget",
        `${time} `,
        note(budget < 0 ? "over" : "left"),
        bar({ [budget > 0.5 ? "met" : budget > 0.2 ? "degraded" : "violated"]: budget }),
      ),
    ),
  );
}

export function showReactions({ status }) {
  const took = (reaction) => reaction.acknowledged_at - reaction.reported_at;
  const times = status.reactions.map(took).sort((a, b) => a - b);
  const median = (times[(times.length - 1) >> 1] + times[times.length >> 1]) / 2;
  const entries = status.reactions.map((reaction) => {
    const changes = [["down", reaction.lost], ["up", reaction.restored]].filter(([, links]) => links.length);
    const parts = partsOf(reaction);
    const title = Object.entries(parts).map(([part, seconds]) => `${part} ${duration(seconds)}`).join(", ");
    const { decide, send, install, limit } = parts;
    const longest = times.at(-1);
    return element(
      "li",
      { "data-look": reaction.lost.length ? "down" : "met", title },
      element("time", { class: "note" }, moment(reaction.reported_at)),
      element("span", {}, changes.map(([state, links]) => `${some(links, 3)} ${state}`).join("; ")),
      element("b", {}, duration(took(reaction))),
      bar({ decide: decide / longest, send: send / longest, apply: Math.max(install, limit) / longest }),
    );
  });
  const quiet = element("li", { class: "note empty" }, "No link has failed since this controller took over.");
  fill("reactions", entries.length ? entries.reverse() : [quiet]);
  fill("reaction-summary", times.length ? [`median reaction ${duration(median)}`] : []);
}

// A site installs rules and sets limits side by side.
function partsOf({ reported_at, decided_at, acknowledged_at, install_seconds: install, limit_seconds: limit }) {
  const send = Math.max(acknowledged_at - decided_at - Math.max(install, limit), 0);
  return { decide: decided_at - reported_at, send, install, limit };
}

export function showRequests({ requests, request_count }) {
  const total = (items, field) => items.reduce((sum, item) => sum + item[field], 0);
  const rows = requests.map(({ request, ...admitted }) => {
    const active = admitted.state === "active";
    const when = {
      waiting: `from ${moment(admitted.start)}`,
      active: admitted.end ? `until ${moment(admitted.end)}` : "until cancelled",
    };
    return element(
      "tr",
      { "data-request": request.name, tabindex: 0 },
      cell(element("b", {}, request.name)),
      cell(some(request.bandwidth.map(arrow), 3)),
      cell(when[admitted.state] ?? note(admitted.state)),
      figure(rate(total(request.bandwidth, "rate"))),
      figure(rate(active ? total(admitted.flows, "allocated") : undefined)),
      figure(availability(request.availability)),
      figure(admitted.state === "waiting" ? "–" : availability(admitted.achieved_availability)),
      figure(admitted.refund ? admitted.refund.toFixed(2) : "–"),
      figure(slaPill(admitted.sla)),
    );
  });
  byId("admitted").hidden = !rows.length;
  fill("requests", rows);
  fill("request-summary", [`${rows.length} of ${count(request_count, "request")}`]);
}

export function showFlows({ flows, flow_count, status }) {
  const links = new Map(status.links.map((link) => [link.id, link]));
  const rows = flows.map((flow) =>
    element(
      "tr",
      { "data-flow": flowKey(flow), tabindex: 0 },
      cell(element("b", {}, arrow(flow))),
      cell(flow.traffic_class),
      figure(rate(flow.demand)),
      figure(rate(flow.allocated)),
      figure(rate(flow.delivered)),
      figure(lossOf(flow)),
      element("td", { class: "tunnels" }, ...tunnelsOf(flow, links)),
    ),
  );
  fill("flows", rows);
  fill("flow-summary", [`${flows.length} of ${count(flow_count, "flow")}`]);
}

// What the allocation takes away, unless much more than that fails to arrive.
function lossOf({ loss, demand, offered, delivered }) {
  const measured = 1 - delivered / Math.min(offered, demand);
  if (measured > loss + NOISE) return pill(`${percent(measured)} measured`, "violated");
  return loss ? pill(percent(loss), loss < 1 ? "degraded" : "violated") : note("none");
}

function tunnelsOf(flow, links) {
  const total = flow.tunnels.reduce((sum, tunnel) => sum + tunnel.rate, 0);
  const tunnels = flow.tunnels.toSorted((a, b) => b.rate - a.rate);
  const lines = tunnels.slice(0, MOST_TUNNELS).map((tunnel) => {
    const path = sitesAlong(flow.source, tunnel.links, links).join(" › ");
    const weight = element("b", {}, percent(tunnel.rate / total));
    return element("div", { title: tunnel.links.join(", ") }, weight, path);
  });
  if (tunnels.length > MOST_TUNNELS) lines.push(note(`and ${tunnels.length - MOST_TUNNELS} more`));
  return lines.length ? lines : [note("none in use")];
}

function sitesAlong(source, path, links) {
  const sites = [source];
  for (const id of path) {
    sites.push(links.get(id)?.directions.find((way) => way.source === sites.at(-1))?.target ?? "?");
  }
  return sites;
}

export function showLinks({ status }) {
  const urgency = (link) => ({ down: 1e9, drained: 1e6 })[link.state] ?? Math.round(1000 * (loadOf(link) ?? 0));
  const shown = status.links.toSorted((a, b) => urgency(b) - urgency(a)).slice(0, MOST_LINKS);
  const rows = shown.map((link) => {
    const [allocated, measured] = [loadOf(link) ?? 0, loadOf(link, "measured")];
    const load = element("div", { class: "load" }, bar({ [lookOf(link)]: allocated }), percent(allocated));
    return element(
      "tr",
      { "data-link": link.id, tabindex: 0 },
      cell(link.id),
      cell(link.state === "up" ? load : pill(link.state, link.state)),
      figure(measured === undefined ? "–" : percent(measured)),
    );
  });
  const up = status.links.filter((link) => link.state === "up").length;
  fill("links", rows);
  fill("link-summary", [`${up} of ${status.links.length} up, busiest first`]);
}

// A sentence about what the reader points at, and the links to light up for it.
export function describe({ link, site, flow, request }, state) {
  const { links, sites } = state.status;
  if ((link = links.find((known) => known.id === link))) {
    const loads = link.directions.map((way) => {
      const measured = way.measured === undefined ? "" : ` (measured ${rate(way.measured)})`;
      return `to ${way.target} ${rate(way.allocated)} of ${rate(way.capacity)}${measured}`;
    });
    const more = link.cause || loads.join("; ");
    return { text: `${link.id} is ${link.state}: ${more}. ${count(link.failures, "failure")}.`, links: [link.id] };
  }
  if ((site = sites.find((known) => known.name === site))) {
    const health = troubleAt(site) || `${site.in_sync ? "in sync" : "updating"}, ${count(site.agents, "agent")}`;
    const touching = links.filter(({ directions: [way] }) => [way.source, way.target].includes(site.name));
    return { text: `${site.name} (${site.prefix}): ${health}.`, links: touching.map((known) => known.id) };
  }
  if ((flow = state.flows.find((known) => flowKey(known) === flow))) {
    return describeTunnels(`${arrow(flow)}, ${flow.traffic_class}`, flow.tunnels);
  }
  if ((request = state.requests.find((known) => known.request.name === request))) {
    const name = `${request.request.name}, ports ${request.ports.first} to ${request.ports.last}`;
    return describeTunnels(name, request.flows.flatMap((pair) => pair.tunnels));
  }
  return { text: "Point at a link, a site or a flow for more. Click to keep it lit.", links: [] };
}

function describeTunnels(owner, tunnels) {
  return { text: `${owner}: ${count(tunnels.length, "tunnel")}.`, links: tunnels.flatMap((tunnel) => tunnel.links) };
}
