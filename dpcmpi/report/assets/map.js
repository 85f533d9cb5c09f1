// One map as a drawing: its frame, its colour bar and its key.
// `shown` has the `title`, the `part` and the `stop` of some grids, their `legend`, and `fades`.

const TALLEST = 37; // in ems

function extremes(grid) {
  return grid.reduce(([low, high], value) => [value < low ? value : low, value > high ? value : high], [Infinity, -Infinity]);
}

// An arrow at either end says that some values lie beyond it.
function colourBar(svg, sheet, top, { levels, colours, ticks, text }, [least, most]) {
  const { width, font } = sheet, length = Math.min(width - 5 * font, 32 * font), tall = 0.9 * font;
  const left = (width - length) / 2, band = length / (levels.length - 1);
  colours.slice(1, -1).forEach((fill, k) => add(svg, "rect", { x: left + k * band, y: top, width: band + 0.4, height: tall, fill }));
  const arrow = (x, point, fill) =>
    add(svg, "path", { class: "beyond", d: `M${x} ${top}l${point} ${tall / 2}l${-point} ${tall / 2}z`, fill });
  if (least < levels[0]) arrow(left, -1.4 * font, colours[0]);
  if (most > levels.at(-1)) arrow(left + length, 1.4 * font, colours.at(-1));
  const nearest = (tick) => levels.findIndex((level) => level > tick - 1e-3 * (levels[1] - levels[0]));
  const bottom = axisBelow(svg, font, top + tall, ticks.map((tick) => [left + nearest(tick) * band, plain(tick)]));
  return paragraph(svg, sheet, bottom - 0.2 * font, text, { class: "name" });
}

function keyOf(grids, { part, stop, legend: { levels } }, [least, most]) {
  const some = (name, mark) => grids.has(name) && grids.grid(name, stop).includes(mark);
  const number = (value) => signed(value.toFixed(grids.digits(part)));
  return [
    some("supported", 0) && "Dotted: unsupported.",
    some("sign_uncertain", 1) && "Hatched: sign uncertain.",
    some("observed", 1) && `Rings: this ${grids.data.period}'s rows.`,
    (least < levels[0] || most > levels.at(-1)) && `Values run from ${number(least)} to ${number(most)}, beyond the scale.`,
  ].filter(Boolean).join(" ");
}

function drawRings(svg, grids, stop, project, font) {
  const places = (grids.data.rings ?? []).map(([lon, lat]) => ({ lon, lat }));
  if (grids.has("observed")) grids.grid("observed", stop).forEach((mark, cell) => mark && places.push(grids.placeOf(cell)));
  if (!places.length) return;
  const r = clamp((2.5 * font) / Math.sqrt(places.length), 0.07 * font, 0.2 * font);
  const ring = ([x, y]) => `M${(x - r).toFixed(1)} ${y.toFixed(1)}a${r} ${r} 0 1 0 0 -0.01z`;
  const d = places.map(project).map(ring).join("");
  add(svg, "path", { class: "rings", d, fill: "#fff", stroke: INK, "stroke-width": r / 2.5 });
}

// The drawing; the canvas of its colours, which belongs beneath it; and the `plot` that both share.
function drawMap(grids, shown, sheet) {
  const { width, font, density } = sheet, [svg, top] = begin(sheet, shown.title);
  const [west, east, south, north] = FRAME.box, shape = FRAME.size[1] / FRAME.size[0];
  const margin = widest(font, FRAME.lat.map(([, text]) => text)), room = width - margin - 1.6 * font;
  const across = Math.min(room, (TALLEST * font) / shape);
  const plot = { x: margin + (room - across) / 2, y: top, width: across, height: across * shape };
  const project = ({ lon, lat }) => [
    plot.x + (plot.width * (lon - west)) / (east - west),
    plot.y + (plot.height * (north - lat)) / (north - south),
  ];
  const canvas = document.createElement("canvas");
  canvas.width = Math.ceil(plot.width * density);
  canvas.height = Math.ceil(plot.height * density);
  paint(canvas, grids, shown, density);
  if (sheet.forFile) {
    const image = add(svg, "image", { ...plot, preserveAspectRatio: "none" });
    image.setAttributeNS("http://www.w3.org/1999/xlink", "xlink:href", canvas.toDataURL());
  }
  const viewBox = `0 0 ${FRAME.size.join(" ")}`, coast = (0.6 * FRAME.size[0]) / plot.width;
  const land = add(svg, "svg", { ...plot, viewBox, "stroke-width": coast });
  if (sheet.forFile) land.append(document.querySelector("#land").cloneNode(true));
  else add(land, "use", { href: "#land" });
  drawRings(svg, grids, shown.stop, project, font);
  add(svg, "rect", { ...plot, fill: "none", stroke: INK, "stroke-width": 0.8 });
  axisLeft(svg, font, plot.x, FRAME.lat.map(([lat, text]) => [project({ lon: west, lat })[1], text]));
  let bottom = axisBelow(svg, font, top + plot.height, FRAME.lon.map(([lon, text]) => [project({ lon, lat: south })[0], text]));
  const range = extremes(grids.grid(shown.part, shown.stop)), key = keyOf(grids, shown, range);
  bottom = colourBar(svg, sheet, bottom + 0.5 * font, shown.legend, range);
  if (sheet.forFile) bottom = paragraph(svg, sheet, bottom + 0.2 * font, key);
  return { svg: finish(svg, width, bottom + 0.3 * font), canvas, plot, project, key };
}
