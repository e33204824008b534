// Elements and figures. Strings become text nodes, so a name is never read as markup.

export const byId = (id) => document.getElementById(id);

// `width` is a share of the parent's. The page's policy allows no style attribute to carry it.
export function element(name, attributes = {}, ...children) {
  const made = document.createElement(name);
  for (const [key, value] of Object.entries(attributes)) {
    if (key === "width") made.style.width = `${(100 * Math.min(Math.max(value, 0), 1)).toFixed(1)}%`;
    else made.setAttribute(key, value);
  }
  made.append(...children);
  return made;
}

// Children that are unchanged stay, and with them the reader's focus and selected text.
export function fill(id, children) {
  const parent = byId(id);
  const nodes = children.map((child) => (child instanceof Node ? child : new Text(child)));
  nodes.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (!old.isEqualNode(node)) old.replaceWith(node);
  });
  while (parent.childNodes.length > nodes.length) parent.lastChild.remove();
}

export const note = (text) => element("span", { class: "note" }, text);

// Takes each part's share of the whole width, by its look.
export function bar(parts) {
  const part = ([look, share]) => element("span", { width: share, "data-look": look });
  return element("span", { class: "bar" }, ...Object.entries(parts).map(part));
}

export function rate(megabits) {
  if (megabits === undefined) return "–";
  const units = [[1e6, "Tbit/s"], [1e3, "Gbit/s"], [1, "Mbit/s"], [1e-3, "kbit/s"]];
  const [size, unit] = units.find(([least]) => megabits >= least * 0.9995) ?? units.at(-1);
  return megabits ? `${Number((megabits / size).toPrecision(3))} ${unit}` : "0";
}

export function percent(share) {
  if (share > 0 && share < 0.001) return "<0.1%";
  const nearAnEnd = share < 0.1 || (share > 0.99 && share < 1);
  return `${Number((100 * share).toFixed(nearAnEnd ? 1 : 0))}%`;
}

// Every nine counts, and two digits more. It is rounded down, so that it never flatters.
export function availability(share) {
  const scale = 10 ** Math.min(Math.ceil(-Math.log10(1 - share)) + 2, 10);
  return `${Number(((100 * Math.floor(share * scale + 1e-4)) / scale).toFixed(8))}%`;
}

export function duration(seconds) {
  const units = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"], [1e-3, "ms"]];
  const [size, unit] = units.find(([least]) => seconds >= least) ?? units.at(-1);
  return `${Number((seconds / size).toFixed(seconds < 10 * size ? 1 : 0))} ${unit}`;
}

export function moment(seconds) {
  const when = new Date(1000 * seconds);
  const today = when.toDateString() === new Date().toDateString();
  return when.toLocaleString("en-GB", { dateStyle: today ? undefined : "medium", timeStyle: "medium" });
}

export const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
