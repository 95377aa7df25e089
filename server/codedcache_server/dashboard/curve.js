// The rate–memory curves for distinct demands, with the present point on them.

import { byId, draw, html, svg } from "./dom.js";
import { fraction, upTo } from "./format.js";

const CURVES = {
  uncoded: ["uncoded", "#55606e", "2 4"],
  theorem1: ["paper", "#7a3e9d", "8 4"],
  fewest: ["cyclic", "#0b5cad", "none"],
  man: ["man", "#1d7a4b", "10 3 2 3"],
  floor: ["floor for the cyclic placement", "#1b2430", "1 7"],
};
const [HEIGHT, LEFT, TOP, BOTTOM] = [230, 48, 10, 38];

const line = (curve, d) => svg("path", { class: "curve", d, stroke: CURVES[curve][1], "stroke-dasharray": CURVES[curve][2] });

function ticks(most) {
  const unit = 10 ** Math.floor(Math.log10(most / 6));
  const step = [1, 2, 5, 10].map((n) => n * unit).find((n) => most / n <= 6);
  return [0, ...upTo(Math.floor(most / step + 1e-9)).map((at) => Number((at * step).toPrecision(6)))];
}

// Before any round, the scheme's own curve gives the rate, by memory sharing between its points.
function predicted(placement, points) {
  const curve = Object.keys(CURVES).find((name) => CURVES[name][0] === placement.scheme);
  const rates = points.filter((point) => point.curve === curve).map((point) => fraction(point.rate));
  const at = fraction(placement.cached_fraction) * placement.users;
  const low = Math.floor(at + 1e-9);
  return rates[low] + ((rates[low + 1] ?? rates[low]) - rates[low]) * (at - low);
}

export function drawCurve(placement, points, round) {
  const width = byId("curve").clientWidth;
  const files = placement.files || placement.users;
  const memory = fraction(placement.cached_fraction) * files;
  const rate = round ? fraction(round.rate) : predicted(placement, points);
  draw("curve", [placement.users, placement.access, files, memory, rate, width], () => {
    const widest = Math.max(memory, (points.at(-1).cached * files) / placement.users);
    const [right, base] = [width - 14, HEIGHT - BOTTOM];
    const x = (value) => LEFT + ((right - LEFT) * value) / widest;
    const y = (value) => base - ((base - TOP) * value) / placement.users;
    const label = `M = ${+memory.toFixed(2)}, rate ${+rate.toFixed(2)}`;
    const onTheRight = x(memory) > width - 170;
    const path = (curve) => points.filter((point) => point.curve === curve)
      .map((point) => `${x((point.cached * files) / placement.users)} ${y(fraction(point.rate))}`);
    const above = Math.max(TOP + 12, y(rate) - 70);
    return svg("svg", { width, height: HEIGHT, role: "img", "aria-label": `Rate falls as memory grows. Now: ${label}.` },
      svg("path", { class: "rules", d: ticks(placement.users).map((at) => `M${LEFT} ${y(at)}H${right}`).join("") }),
      ticks(placement.users).map((at) => svg("text", { x: LEFT - 6, y: y(at) + 4, "text-anchor": "end" }, at)),
      ticks(widest).map((at) => svg("text", { x: x(at), y: base + 17, "text-anchor": "middle" }, at)),
      svg("text", { x: (LEFT + right) / 2, y: HEIGHT - 4, "text-anchor": "middle" }, "memory M, in files"),
      svg("text", { transform: `translate(11 ${base / 2}) rotate(-90)`, "text-anchor": "middle" }, "rate, in files sent"),
      Object.keys(CURVES).map((curve) => line(curve, `M${path(curve).join("L")}`)),
      Number.isNaN(rate) ? [] : [
        svg("path", { class: "frame", d: `M${x(memory)} ${y(rate)}V${above + 3}` }),
        svg("circle", { class: "present", cx: x(memory), cy: y(rate), r: 7 }),
        svg("text", { x: x(memory) + (onTheRight ? 8 : -2), y: above, "text-anchor": onTheRight ? "end" : "start" }, label),
      ]);
  });
  draw("curve-legend", null, () =>
    Object.entries(CURVES).map(([curve, [title]]) =>
      html("li", {}, svg("svg", { width: 30, height: 10, "aria-hidden": true }, line(curve, "M0 5H30")), title)));
}
