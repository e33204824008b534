// The controller draws the map. This colours it, and lets the reader zoom and drag it.

import { byId } from "./text.js";

const CLOSEST = 8;

export function loadOf(link, kind = "allocated") {
  const ways = link.directions.filter((way) => way.capacity && way[kind] !== undefined);
  return ways.length ? Math.max(...ways.map((way) => way[kind] / way.capacity)) : undefined;
}

export function lookOf(link) {
  if (link.state !== "up") return link.state;
  const load = Math.max(loadOf(link) ?? 0, loadOf(link, "measured") ?? 0);
  return load >= 0.95 ? "full" : load >= 0.7 ? "busy" : "light";
}

export function troubleAt(site) {
  if (!site.connected) return "its broker is not connected";
  return site.error;
}

export class NetworkMap {
  id = null;
  #svg;
  #whole;
  #links = new Map();
  #sites = new Map();

  constructor() {
    const frame = byId("map");
    byId("zoom-in").onclick = () => this.#zoom(1.6);
    byId("zoom-out").onclick = () => this.#zoom(1 / 1.6);
    frame.ondblclick = (event) => this.#zoom(2, this.#pointAt(event));
    frame.onwheel = (event) => {
      if (!event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      this.#zoom(event.deltaY < 0 ? 1.15 : 1 / 1.15, this.#pointAt(event));
    };
    frame.onpointermove = (event) => {
      if (!event.buttons || !this.#svg) return;
      const { x, y, width } = this.#view;
      const scale = this.#svg.getScreenCTM().a;
      this.#show(x - event.movementX / scale, y - event.movementY / scale, width);
    };
  }

  draw({ id, svg }) {
    // The only markup that the page parses. The controller has escaped every name in it.
    this.#svg = new DOMParser().parseFromString(svg, "text/html").querySelector("svg");
    this.id = id;
    this.#whole = { width: this.#view.width, height: this.#view.height };
    this.#links.clear();
    this.#sites.clear();
    for (const path of this.#svg.querySelectorAll("[data-link]")) {
      path.style.setProperty("--width", path.getAttribute("stroke-width"));
      const reach = path.cloneNode(true);
      reach.classList.add("reach");
      path.before(reach);
      this.#links.set(path.dataset.link, path);
    }
    for (const site of this.#svg.querySelectorAll("[data-site]")) {
      this.#sites.set(site.dataset.site, site);
    }
    byId("map").replaceChildren(this.#svg);
  }

  colour({ links, sites }) {
    for (const link of links) this.#links.get(link.id)?.setAttribute("data-look", lookOf(link));
    for (const site of sites) this.#sites.get(site.name)?.classList.toggle("troubled", !!troubleAt(site));
  }

  // With no links, nothing is dimmed.
  highlight(links) {
    this.#svg.classList.toggle("picking", links.length > 0);
    for (const [id, path] of this.#links) path.classList.toggle("picked", links.includes(id));
  }

  get #view() {
    return this.#svg.viewBox.baseVal;
  }

  #pointAt({ clientX, clientY }) {
    return new DOMPoint(clientX, clientY).matrixTransform(this.#svg.getScreenCTM().inverse());
  }

  #zoom(factor, fixed) {
    const { x, y, width, height } = this.#view;
    const around = fixed ?? { x: x + width / 2, y: y + height / 2 };
    const wanted = clamp(width / factor, this.#whole.width / CLOSEST, this.#whole.width);
    const shrink = wanted / width;
    this.#show(around.x - (around.x - x) * shrink, around.y - (around.y - y) * shrink, wanted);
  }

  #show(x, y, width) {
    const height = (width * this.#whole.height) / this.#whole.width;
    const corner = [clamp(x, 0, this.#whole.width - width), clamp(y, 0, this.#whole.height - height)];
    this.#svg.setAttribute("viewBox", [...corner, width, height].join(" "));
    this.#svg.classList.toggle("zoomed", width < this.#whole.width);
  }
}

const clamp = (value, least, most) => Math.min(Math.max(value, least), most);
