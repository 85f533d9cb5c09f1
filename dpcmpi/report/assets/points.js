// A picture of points on a map, such as outliers. It reads out the nearest row of its own CSV.

const STEPS_ACROSS = 50; // of the arrow keys

function parseCsv(text) {
  const rows = [[]];
  for (const [, quoted, bare, end] of text.matchAll(/(?:"((?:[^"]|"")*)"|([^,\r\n]*))(,|\r?\n)/g)) {
    rows.at(-1).push(bare ?? quoted.replaceAll('""', '"'));
    if (end !== ",") rows.push([]);
  }
  const [names, ...cells] = rows.slice(0, -1);
  return cells.map((row) => Object.fromEntries(names.map((name, k) => [name, row[k]])));
}

// Fractions get four figures. Whole numbers, such as a row's, and text stay as they are.
const brief = (cell) => (/[.e]/.test(cell) && Number.isFinite(+cell) ? signed(`${+(+cell).toPrecision(4)}`) : cell);

// A place's position in the frame, from 0 to 1 eastwards and southwards.
function inFrame({ lon, lat }) {
  const [west, east, south, north] = FRAME.box;
  return [(lon - west) / (east - west), (north - lat) / (north - south)];
}

class PointsFigure {
  constructor(figure) {
    const [west, east] = FRAME.box;
    this.figure = figure;
    this.points = parseCsv(dataOf(figure)).map(({ lon, lat, ...facts }) => ({
      place: { lon: wrapped(+lon, (west + east) / 2 - 180), lat: +lat },
      facts,
    }));
    startPointing(figure, this);
    pin.addEventListener("move", () => this.showPlace());
    this.showPlace();
  }

  nearest(place) {
    const [x, y] = inFrame(place), [width, height] = FRAME.size;
    const distances = this.points.map((point) => inFrame(point.place)).map(([u, v]) => Math.hypot((u - x) * width, (v - y) * height));
    return this.points[distances.indexOf(extremes(distances)[0])];
  }

  snapped(place) {
    return this.nearest(place)?.place ?? place;
  }

  stepped({ lon, lat }, across, up) {
    const [west, east, south, north] = FRAME.box;
    const moved = (value, step, low, high) => clamp(value + (step * (high - low)) / STEPS_ACROSS, low, high);
    return { lon: moved(lon, across, west, east), lat: moved(lat, up, south, north) };
  }

  reading(place) {
    const point = this.nearest(place);
    if (!point) return "There are no such points.";
    const facts = Object.entries(point.facts).filter(([, cell]) => cell).map(([name, cell]) => `${name} ${brief(cell)}`);
    return [`Nearest, at ${placeName(point.place)}`, facts.join(", ")].filter(Boolean).join(": ");
  }

  showPlace() {
    const [x, y] = inFrame(pin.place);
    Object.assign(this.figure.querySelector(".pin").style, { left: `${100 * x}%`, top: `${100 * y}%` });
    this.figure.querySelector("output").textContent = this.reading(pin.place);
  }
}
