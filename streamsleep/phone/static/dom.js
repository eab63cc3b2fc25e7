// Makes and fills elements. Whatever came over the network is set as text, never as markup.

export const byId = (id) => document.getElementById(id);

export function element(name, properties, ...children) {
  const made = Object.assign(document.createElement(name), properties);
  made.append(...children);
  return made;
}

export function shape(name, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
  made.append(...children);
  return made;
}

// Unchanged text is left alone, or a screen reader would say it again.
export function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
  byId(id).hidden = !text;
}

// Fills a description list from [name, value] pairs.
export function listFigures(id, pairs) {
  byId(id).replaceChildren(...pairs.map(([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value))));
}

// Rebuilding the list each time would close it under a finger.
export function offerChoices(select, namesByValue, chosen) {
  const values = [...namesByValue.keys()].sort();
  if (values.length !== select.length || values.some((value, n) => select.options[n].value !== value)) {
    select.replaceChildren(...values.map((value) => new Option(namesByValue.get(value), value)));
  }
  if (select.value !== chosen) select.value = chosen;
}

export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

// Clears a canvas, and gives a pen that draws on it sharply in CSS pixels.
export function freshPen(canvas) {
  const { width, height } = canvas.getBoundingClientRect(), pen = canvas.getContext("2d");
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  pen.lineJoin = "round";
  return { pen, width, height };
}

// A line through the samples, broken where one is null.
export function strokeWave(pen, samples, x, y) {
  pen.beginPath();
  samples.forEach((sample, n) => sample === null || pen[n && samples[n - 1] !== null ? "lineTo" : "moveTo"](x(n), y(sample)));
  pen.stroke();
}
