// What the pointer and the arrow keys do on any map.

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] };

function pixelIn(element, event) {
  const box = element.getBoundingClientRect();
  return [event.clientX - box.left, event.clientY - box.top];
}

// For any place, `map` gives its `reading`, the place that a click is `snapped` to, and the one
// that the arrow keys have `stepped` to.
function startPointing(figure, map) {
  const [target, pointed, output] = [".map", ".pointed", "output"].map((selector) => figure.querySelector(selector));
  const placeUnder = (event) => {
    const [x, y] = pixelIn(target, event), [west, east, south, north] = FRAME.box;
    return { lon: west + (x / target.clientWidth) * (east - west), lat: north + (y / target.clientHeight) * (south - north) };
  };
  target.addEventListener("pointermove", (event) => (pointed.textContent = map.reading(placeUnder(event))));
  target.addEventListener("pointerleave", () => (pointed.textContent = ""));
  target.addEventListener("click", (event) => pin.move(map.snapped(placeUnder(event))));
  target.addEventListener("keydown", (event) => {
    if (!(event.key in ARROWS)) return;
    event.preventDefault();
    pin.move(map.stepped(pin.place, ...ARROWS[event.key].map((step) => step * (event.shiftKey ? 10 : 1))));
  });
  // Every map reads the pin out, but a screen reader should hear only the one in use.
  figure.addEventListener("focusin", () => output.setAttribute("aria-live", "polite"));
  figure.addEventListener("focusout", () => output.setAttribute("aria-live", "off"));
}
