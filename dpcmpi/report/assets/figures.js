// The figures of the page, and what the pointer, the keyboard and the buttons do to them.

const SERIES_NAMES = { month: "Seasonal cycle", time: "Time series" };

const dataOf = (figure) => JSON.parse(figure.querySelector("script").textContent);
const filled = (template, values) => template.replace(/\{(\w+)\}/g, (_, name) => values[name]);
const withUnits = (text, units) => `${text} ${units}`.trim();

// Call `draw` now, and whenever an element's width or the size of the type changes.
function keepDrawn(element, figure, draw) {
  let last;
  const check = () => {
    const sheet = JSON.stringify(sheetIn(element));
    if (sheet !== last && element.clientWidth) draw();
    last = sheet;
  };
  check();
  new ResizeObserver(() => requestAnimationFrame(check)).observe(figure);
}

// `series` is a function that gives the present one, with its `digits`, `units` and file's `name`.
class SeriesFigure {
  constructor(figure, series, choose) {
    Object.assign(this, { figure, series, drawing: figure.querySelector(".drawing") });
    const pointed = (event) => this.nearest(pixelIn(this.drawing, event));
    this.drawing.addEventListener("pointermove", (event) => this.read(pointed(event)));
    this.drawing.addEventListener("pointerleave", () => this.read(this.now.stop));
    this.drawing.addEventListener("click", (event) => choose?.(pointed(event)));
    const svg = () => svgText(drawSeries(this.now, FILE_SHEET).svg);
    offerFiles(figure, { name: () => this.now.name, svg, csv: () => this.csv() });
    keepDrawn(this.drawing, figure, () => this.show());
  }

  show() {
    this.now = this.series();
    const { svg, nearest } = drawSeries(this.now, sheetIn(this.drawing));
    this.nearest = nearest;
    this.drawing.replaceChildren(svg);
    this.drawing.setAttribute("aria-label", this.now.title);
    this.figure.querySelector("h3").textContent = this.now.title;
    this.read(this.now.stop);
  }

  read(at) {
    const { parts, frames, digits, units } = this.now;
    const [mean, lower, upper] = ["mean", "lower", "upper"].map((name) => signed(parts[name][at]?.toFixed(digits) ?? ""));
    const found = Number.isFinite(parts.mean[at]) ? `${withUnits(mean, units)} (95%: ${lower} to ${upper})` : "no value";
    this.figure.querySelector(".pointed").textContent = at === undefined ? "" : `${frames[at]}: ${found}`;
  }

  csv() {
    const { axis, parts } = this.now, names = Object.keys(parts);
    const number = (value) => (Number.isFinite(value) ? +value.toPrecision(9) : "");
    return csvOf([[axis.name, ...names], ...axis.keys.map((key, k) => [key, ...names.map((name) => number(parts[name][k]))])]);
  }
}

class MapFigure {
  constructor(figure, grids) {
    const find = (selector) => figure.querySelector(selector);
    Object.assign(this, { figure, grids, find, data: grids.data, stem: figure.dataset.stem });
    Object.assign(this, { slider: find("input"), choice: find("select"), drawing: find(".drawing"), target: find(".map") });
    if (this.slider) this.startSlider();
    if (this.choice) this.startChoice();
    startPointing(figure, this);
    const svg = () => svgText(drawMap(grids, this.shown, FILE_SHEET).svg);
    offerFiles(figure, { name: () => this.fileName, svg, csv: () => this.csv() });
    keepDrawn(this.drawing, figure, () => this.show());
    if (this.slider) this.beside = new SeriesFigure(figure.nextElementSibling, () => this.placeSeries(), (stop) => this.goTo(stop));
    pin.addEventListener("move", () => this.showPlace());
  }

  get stop() { return this.slider?.valueAsNumber ?? 0; }
  get part() { return this.choice?.value ?? "mean"; }
  get key() { return this.data.axis?.keys[this.stop] ?? ""; }
  get fileName() { return [this.stem, this.part === "sd" && "sd", this.key].filter(Boolean).join("-"); }

  // Such as "July 2012, no rows".
  get when() {
    const count = this.data.rows?.[this.stop], frame = this.data.frames[this.stop];
    if (count === undefined) return frame;
    return `${frame}, ${count ? count.toLocaleString("en") : "no"} row${count === 1 ? "" : "s"}`;
  }

  get shown() {
    const { part, stop, data } = this, legends = data.legends[part];
    const title = `${data.title} ${this.when}`.trim() + (part === "sd" ? ": uncertainty" : "");
    // A faded uncertainty would look small.
    return { title, part, stop, legend: legends[stop] ?? legends[0], fades: part === "mean" && data.kind !== "spread" };
  }

  startSlider() {
    const kept = this.data.axis.keys.indexOf(settings.get(this.stem));
    this.slider.value = kept < 0 ? this.data.start : kept;
    this.slider.addEventListener("input", () => this.goTo(this.stop));
    for (const button of this.figure.querySelectorAll("[data-step]")) {
      button.addEventListener("click", () => this.goTo(this.stop + +button.dataset.step));
    }
    if (!this.data.rows) return;
    const most = Math.max(...this.data.rows, 1);
    const bars = this.data.rows.map((count, k) => (count ? `M${k} 1v${-0.15 - 0.85 * Math.sqrt(count / most)}h1V1z` : ""));
    add(this.find(".counts"), "path", { d: bars.join("") });
  }

  startChoice() {
    this.choice.value = settings.get(`${this.stem}-view`) === "sd" ? "sd" : "mean";
    this.choice.addEventListener("change", () => {
      remember(`${this.stem}-view`, this.part);
      this.show();
    });
  }

  snapped(place) {
    return this.grids.placeOf(this.grids.cellAt(place));
  }

  stepped({ lon, lat }, across, up) {
    const moved = (axis, value, step) => axis[clamp(Math.round(along(axis, value)) + step, 0, axis.length - 1)];
    return { lon: moved(this.grids.lon, lon, across), lat: moved(this.grids.lat, lat, up) };
  }

  goTo(stop) {
    this.slider.value = stop;
    remember(this.stem, this.key);
    this.show();
  }

  show() {
    const { data, find, shown } = this;
    const { svg, canvas, plot, project, key } = drawMap(this.grids, shown, sheetIn(this.drawing));
    this.project = project;
    const place = { left: `${plot.x}px`, top: `${plot.y}px`, width: `${plot.width}px`, height: `${plot.height}px` };
    for (const element of [canvas, this.target]) Object.assign(element.style, place);
    find(".layers").replaceChildren(canvas, svg);
    find(".frame").textContent = this.when;
    find(".key").textContent = key;
    this.slider?.setAttribute("aria-valuetext", this.when);
    if (data.rows) find(".empty").hidden = data.rows[this.stop] > 0;
    const name = data.name + (this.part === "sd" ? "_sd" : "");
    if (data.call) find(".call").textContent = filled(data.call, { name, at: this.key, index: this.stop });
    this.showPlace();
  }

  showPlace() {
    const [x, y] = this.project(this.snapped(pin.place));
    Object.assign(this.find(".pin").style, { left: `${x}px`, top: `${y}px` });
    this.find("output").textContent = this.reading(pin.place);
    this.beside?.show();
  }

  reading(near) {
    const { grids, stop, data } = this, cell = grids.cellAt(near), place = placeName(grids.placeOf(cell));
    const value = (name) => grids.value(name, stop, cell), text = (name) => signed(value(name).toFixed(grids.digits(name)));
    if (Number.isNaN(value("mean"))) return `${place}: ${data.kind === "count" ? "none" : "no value"}`;
    const isSpread = this.part === "sd", interval = grids.has("sd") && !isSpread ? ` (95%: ${text("lower")} to ${text("upper")})` : "";
    const doubt = grids.has("supported") && value("supported") === 0 ? ", unsupported" : "";
    return `${place}: ${isSpread ? "standard deviation " : ""}${withUnits(text(this.part), data.units)}${interval}${doubt}`;
  }

  // The values at the pinned place, through all the slider's stops.
  placeSeries() {
    const { grids, data } = this, cell = grids.cellAt(pin.place), place = grids.placeOf(cell);
    const column = (name) => data.frames.map((_, stop) => +grids.value(name, stop, cell).toFixed(grids.digits(name)));
    const what = data.axis.downwards ? "Profile" : SERIES_NAMES[data.axis.name] ?? "Series";
    const call = `${filled(data.selection, data)}.sel(lon=${place.lon}, lat=${place.lat}, method='nearest').plot()`;
    this.figure.nextElementSibling.querySelector(".call").textContent = call;
    return {
      title: `${data.title.replace(/,$| (at|on)$/, "")}: ${what.toLowerCase()} at ${placeName(place)}`,
      name: `${this.stem}-${placeName(place).replaceAll("°", "").replace(" ", "-")}`,
      axis: data.axis, frames: data.frames, stop: this.stop, zero: data.kind === "change",
      parts: Object.fromEntries(grids.names.map((name) => [name, column(name)])),
      label: data.legends.mean[0].text, units: data.units, digits: grids.digits("mean"),
    };
  }

  csv() {
    const { grids, stop } = this, { names } = grids, rows = [["lon", "lat", grids.has("sd") ? "mean" : "value", ...names.slice(1)]];
    grids.grid("mean", stop).forEach((mean, cell) => {
      if (Number.isNaN(mean)) return;
      const { lon, lat } = grids.placeOf(cell);
      rows.push([lon, lat, ...names.map((name) => grids.value(name, stop, cell).toFixed(grids.digits(name)))]);
    });
    return csvOf(rows);
  }
}

function startSeries(figure) {
  const series = dataOf(figure);
  for (const [name, values] of Object.entries(series.parts)) series.parts[name] = values.map((value) => value ?? NaN);
  const [low, high] = valueRange(series), digits = clamp(2 - Math.floor(Math.log10(high - low)), 0, 20);
  new SeriesFigure(figure, () => ({ ...series, digits, units: "", name: figure.dataset.stem }));
}

// Also for a table that has a CSV.
function startPicture(figure) {
  const svg = () => new TextDecoder().decode(Uint8Array.from(atob(figure.querySelector("img").src.split(",")[1]), (c) => c.charCodeAt(0)));
  offerFiles(figure, { name: () => figure.dataset.stem, svg, csv: () => dataOf(figure) });
}

async function start() {
  for (const link of document.querySelectorAll("nav a")) {
    link.addEventListener("click", (event) => {
      event.preventDefault(); // the address holds the place and the months
      const section = document.querySelector(link.hash);
      section.focus({ preventScroll: true });
      section.scrollIntoView();
    });
  }
  document.querySelectorAll(".picture, .listing").forEach(startPicture);
  document.querySelectorAll(".series").forEach(startSeries);
  const maps = [...document.querySelectorAll(".viewer")].map((figure) => [figure, dataOf(figure)]);
  const [west, east, south, north] = FRAME.box;
  const [lon, lat] = maps.find(([, data]) => data.place)?.[1].place ?? [(west + east) / 2, (south + north) / 2];
  pin.start(document.querySelector("#place"), { lon, lat });
  for (const [figure, data] of maps) new MapFigure(figure, await Grids.of(data));
  for (const map of document.querySelectorAll(".picture .map")) new PointsFigure(map.closest("figure"));
  document.body.dataset.ready = "true";
}

start();
