// A series within its interval. It has a `title`, an `axis`, the `frames` that name its points,
// `parts` with a number for each point, and a `label`; and maybe `zero`, a `slope` and a `stop`.

const MOST_MARKERS = 60;

// The runs of consecutive points that pass a test.
function stretches(count, passes) {
  const found = [];
  for (let k = 0; k < count; k++) {
    if (!passes(k)) continue;
    if (found.at(-1)?.at(-1) === k - 1) found.at(-1).push(k);
    else found.push([k]);
  }
  return found;
}

function ticksAlong({ axis, frames }, count) {
  const { at } = axis, some = (every) => at.map((x, k) => [x, axis.keys[k]]).filter((_, k) => k % every === (every - 1) >> 1);
  if (axis.name === "month") return at.map((x, k) => [x, frames[k].slice(0, 3)]);
  if (axis.name === "time" && at.at(-1) - at[0] < 2) return some(Math.ceil(at.length / 4));
  return roundTicks(at[0], at.at(-1), count, +(axis.name === "time")).map((x) => [x, plain(x)]);
}

function valueRange({ parts, zero }) {
  const [low, high] = extremes([...parts.lower, ...parts.upper, zero ? 0 : NaN]);
  const pad = 0.05 * (high - low) || 1;
  return low <= high ? [low - pad, high + pad] : [0, 1];
}

// The drawing, and a function that gives the point nearest to a pixel.
function drawSeries(series, sheet) {
  const { width, font } = sheet, { axis, parts } = series, { at, downwards } = axis, count = at.length;
  const [svg, top] = begin(sheet, series.title), height = clamp(0.55 * width, 13 * font, 25 * font);
  const [low, high] = valueRange(series), slack = (at.at(-1) - at[0]) / (2 * count) || 0.5;
  const first = at[0] - slack, last = at.at(-1) + slack, roomy = width / (6 * font);
  const valueTicks = roundTicks(low, high, downwards ? roomy : 7).map((y) => [y, plain(y)]);
  const ownTicks = ticksAlong(series, downwards ? 7 : roomy);
  const left = 1.3 * font + widest(font, (downwards ? ownTicks : valueTicks).map(([, text]) => text));
  const right = width - 1.4 * font, bottom = top + height;
  const between = (from, to, share) => from + (to - from) * share;
  const own = (x) => (downwards ? between(top, bottom, (x - first) / (last - first)) : between(left, right, (x - first) / (last - first)));
  const up = (y) => (downwards ? between(left, right, (y - low) / (high - low)) : between(bottom, top, (y - low) / (high - low)));
  const point = (x, y) => (downwards ? [up(y), own(x)] : [own(x), up(y)]);
  const path = (points) => `M${points.map((each) => each.map((z) => z.toFixed(1)).join(" ")).join(" ")}`;
  const through = (values, run) => run.map((k) => point(at[k], values[k]));
  const known = stretches(count, (k) => Number.isFinite(parts.mean[k]));
  const lacking = stretches(count, (k) => parts.supported?.[k] === 0);
  const edge = (k) => (k === 0 ? first : k === count ? last : (at[k - 1] + at[k]) / 2);
  const strip = (from, to) => `${path([point(from, low), point(to, low), point(to, high), point(from, high)])}z`;
  add(svg, "path", { d: lacking.map((run) => strip(edge(run[0]), edge(run.at(-1) + 1))).join(""), fill: "#e9ebee" });
  if (series.zero) rule(svg, ...point(first, 0), ...point(last, 0), { "stroke-width": 0.5 });
  const bands = known.map((run) => `${path([...through(parts.lower, run), ...through(parts.upper, run).reverse()])}z`);
  add(svg, "path", { class: "interval", d: bands.join(""), fill: BLUE, stroke: BLUE, opacity: 0.25 });
  const line = (values, stroke, thick) =>
    add(svg, "path", { d: known.map((run) => path(through(values, run))).join(""), fill: "none", stroke, "stroke-width": thick, "stroke-linejoin": "round" });
  line(parts.mean, BLUE, count > MOST_MARKERS ? 1 : 1.6);
  if (series.slope) line(series.slope.values, RED, 1.8);
  const mark = (k, r, look) => add(svg, "circle", { cx: point(at[k], parts.mean[k])[0], cy: point(at[k], parts.mean[k])[1], r, ...look });
  if (known.flat().length <= MOST_MARKERS) known.flat().forEach((k) => mark(k, 0.2 * font, { fill: BLUE }));
  if (!sheet.forFile && Number.isFinite(parts.mean[series.stop])) mark(series.stop, 0.4 * font, { fill: "none", stroke: RED, "stroke-width": 2 });
  const ticks = [ownTicks.map(([x, text]) => [own(x), text]), valueTicks.map(([y, text]) => [up(y), text])];
  const [[belowTicks, belowLabel], [leftTicks, leftLabel]] = [[ticks[0], axis.label], [ticks[1], series.label]][downwards ? "reverse" : "slice"]();
  add(svg, "path", { d: `M${left} ${top}V${bottom}H${right}`, fill: "none", stroke: INK, "stroke-width": 0.8 });
  axisLeft(svg, font, left, leftTicks);
  write(svg, 0, 0, leftLabel, "middle", { transform: `translate(${font} ${top + height / 2}) rotate(-90)` });
  const key = ["Band: 95% interval.", lacking.length && "Grey: unsupported."].filter(Boolean).join(" ");
  let end = paragraph(svg, sheet, axisBelow(svg, font, bottom, belowTicks), belowLabel);
  end = paragraph(svg, sheet, end + 0.2 * font, series.slope?.label ?? "", { fill: RED });
  end = paragraph(svg, sheet, end, key);
  const distance = (k, pixel) => Math.abs(own(at[k]) - pixel[+!!downwards]);
  const nearest = (pixel) => at.reduce((best, _, k) => (distance(k, pixel) < distance(best, pixel) ? k : best), 0);
  return { svg: finish(svg, width, end + 0.3 * font), nearest };
}
