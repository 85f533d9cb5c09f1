"use strict";
// Maps under a slider, with a read-out under the pointer. viewer.py describes the packing.

const SEA = 1, LAND = 2, MISSING = 65535, BIAS = 128, PIXELS = 900;
const DOT_STEP = 10, DOT_GREY = 100, VEIL = 0.45;
const HINT = "Point at the map for a value and its interval.";

async function inflate(text) {
  const binary = atob(text), bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function unpack(part) {
  const bytes = await inflate(part.data), codes = new Uint16Array(bytes.length / 2);
  for (let i = 0, code = 0; i < codes.length; i++) {
    code = (code + bytes[i] + 256 * bytes[codes.length + i] - BIAS) & MISSING;
    codes[i] = code;
  }
  return (at) => (codes[at] === MISSING ? NaN : (codes[at] + part.origin) * part.step);
}

// The position along a grid axis, as a fractional index held within the axis.
function along(axis, value) {
  const step = axis.length > 1 ? axis[1] - axis[0] : 1;
  return Math.min(Math.max((value - axis[0]) / step, 0), axis.length - 1);
}

function degrees(value, letters) {
  return `${+Math.abs(value).toFixed(3)}°${letters[+(value < 0)]}`;
}

class Viewer {
  constructor(figure) {
    const find = (selector) => figure.querySelector(selector);
    Object.assign(this, { figure, find, data: JSON.parse(find("script").textContent) });
    Object.assign(this, { slider: find("input"), choice: find("select"), canvas: find("canvas") });
  }

  async start() {
    this.cells = await inflate(this.data.cells);
    this.seas = 0;
    this.index = Int32Array.from(this.cells, (kind) => (kind === SEA ? this.seas++ : -1));
    this.parts = {};
    for (const [name, part] of Object.entries(this.data.parts)) this.parts[name] = await unpack(part);
    const map = this.find(".map"), shape = map.clientHeight / map.clientWidth || 1;
    this.canvas.width = Math.ceil(PIXELS * Math.min(1, 0.75 / shape));
    this.canvas.height = Math.ceil(this.canvas.width * shape);
    this.slider.addEventListener("input", () => this.show());
    this.choice.addEventListener("change", () => this.show());
    map.addEventListener("pointermove", (event) => this.point(event));
    map.addEventListener("pointerdown", (event) => this.point(event));
    this.show();
    this.figure.dataset.ready = "true";
  }

  value(part, cell) {
    const at = this.index[cell], stop = this.slider.valueAsNumber;
    const frame = part === "supported" ? stop % this.data.supports : stop;
    return at < 0 ? NaN : this.parts[part](frame * this.seas + at);
  }

  // The grid's column and row at shares of the map's width and height.
  column(share) {
    const [west, east] = this.data.box;
    return along(this.data.lon, west + share * (east - west));
  }

  row(share) {
    const [, , south, north] = this.data.box;
    return along(this.data.lat, north + share * (south - north));
  }

  show() {
    const legends = this.data.legends[this.choice.value];
    const legend = legends[this.slider.valueAsNumber] ?? legends[0];
    this.find(".frame").textContent = this.data.frames[this.slider.valueAsNumber];
    this.paint(this.grid(this.choice.value), legend, this.parts.supported && this.grid("supported"));
    this.showLegend(legend);
    this.read();
  }

  grid(part) {
    const grid = Float32Array.from(this.cells, (_, cell) => this.value(part, cell));
    return this.data.binned ? grid : this.underCoast(grid);
  }

  // Land next to the sea takes its neighbours' mean, so that no gap shows along the coast.
  underCoast(grid) {
    const width = this.data.lon.length;
    return grid.map((value, cell) => {
      if (this.cells[cell] !== LAND) return value;
      const sideways = [cell % width > 0 ? -1 : 0, (cell + 1) % width > 0 ? 1 : 0];
      const near = [-width, width, ...sideways].map((step) => grid[cell + step]).filter(Number.isFinite);
      return near.reduce((sum, each) => sum + each, 0) / near.length;
    });
  }

  // Bilinear among the corners that have a value.
  smooth(grid, column, row) {
    const width = this.data.lon.length, nearest = Math.round(row) * width + Math.round(column);
    if (this.data.binned) return grid[nearest];
    if (Number.isNaN(grid[nearest]) && this.cells[nearest] !== LAND) return NaN;
    const i = Math.floor(row), j = Math.floor(column), up = row - i, across = column - j;
    let total = 0, weights = 0;
    for (let corner = 0; corner < 4; corner++) {
      const weight = (corner & 2 ? up : 1 - up) * (corner & 1 ? across : 1 - across);
      const value = weight > 0 ? grid[(i + (corner >> 1)) * width + j + (corner & 1)] : NaN;
      if (!Number.isNaN(value)) { total += weight * value; weights += weight; }
    }
    return total / weights;
  }

  // What is unsupported is dotted. An estimate is faded too; a faded uncertainty would look small.
  paint(grid, { levels, colours }, supported) {
    const veil = this.choice.value === "mean" ? VEIL : 0;
    const { width, height } = this.canvas, image = new ImageData(width, height);
    const shades = colours.map((hex) => [1, 3, 5].map((k) => parseInt(hex.slice(k, k + 2), 16)));
    const columns = Array.from({ length: width }, (_, x) => this.column((x + 0.5) / width));
    for (let y = 0, at = 0; y < height; y++) {
      const row = this.row((y + 0.5) / height);
      for (let x = 0; x < width; x++, at += 4) {
        const band = Math.floor((this.smooth(grid, columns[x], row) - levels[0]) / (levels[1] - levels[0]));
        if (Number.isNaN(band)) continue;
        const shade = shades[Math.min(Math.max(band + 1, 0), shades.length - 1)];
        const lacking = supported && this.smooth(supported, columns[x], row) < 0.5;
        const dot = lacking && y % DOT_STEP < 2 && (x + ((y / DOT_STEP) & 1) * DOT_STEP / 2) % DOT_STEP < 2;
        for (let k = 0; k < 3; k++) {
          image.data[at + k] = dot ? DOT_GREY : shade[k] + (lacking ? veil * (255 - shade[k]) : 0);
        }
        image.data[at + 3] = 255;
      }
    }
    this.canvas.getContext("2d").putImageData(image, 0, 0);
  }

  showLegend({ colours, ticks, text }) {
    const span = (content, look) => {
      const element = Object.assign(document.createElement("span"), { textContent: content });
      Object.assign(element.style, look);
      return element;
    };
    this.find(".bands").replaceChildren(...colours.map((background) => span("", { background })));
    this.find(".ticks").replaceChildren(...ticks.map(([at, tick]) => span(tick, { left: `${at}%` })));
    this.find(".name").textContent = text;
  }

  point(event) {
    const box = this.canvas.getBoundingClientRect();
    const column = this.column((event.clientX - box.left) / box.width);
    this.pointed = [Math.round(column), Math.round(this.row((event.clientY - box.top) / box.height))];
    this.read();
  }

  // The place last pointed at stays, so the slider can step through time there.
  read() {
    const output = this.find("output"), { lon, lat, parts, units } = this.data;
    if (!this.pointed) { output.textContent = HINT; return; }
    const [column, row] = this.pointed, cell = row * lon.length + column;
    const place = `${degrees(lat[row], "NS")} ${degrees(((lon[column] + 540) % 360) - 180, "EW")}`;
    const mean = this.value("mean", cell), half = 1.96 * this.value("sd", cell);
    const ends = parts.lower ? ["lower", "upper"].map((end) => this.value(end, cell)) : [mean - half, mean + half];
    const digits = Math.min(Math.max(Math.ceil(-Math.log10(parts.mean.step) - 1e-9), 0), 20);
    const [value, lower, upper] = [mean, ...ends].map((each) => each.toFixed(digits).replace("-", "−"));
    const doubt = parts.supported && this.value("supported", cell) === 0 ? ", unsupported" : "";
    const found = `${`${value} ${units}`.trim()} (95%: ${lower} to ${upper})${doubt}`;
    output.textContent = `${place}: ${Number.isNaN(mean) ? "no value" : found}`;
  }
}

for (const figure of document.querySelectorAll(".viewer")) new Viewer(figure).start();
