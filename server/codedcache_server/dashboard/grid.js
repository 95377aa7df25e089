// Grids of users by packets, and of users by caches. Marks differ by shape, not only by colour.

import { byId, draw, html, say, svg } from "./dom.js";
import { upTo } from "./format.js";

const LEFT = 44;
const TOP = 34;

const SHAPES = {
  cached: (x, y, r) => `M${x - r} ${y - r}h${2 * r}v${2 * r}h${-2 * r}z`,
  received: (x, y, r) => `M${x - r / 3} ${y}a${r / 3} ${r / 3} 0 1 0 0 -0.01z`,
  cancel: (x, y, r) => {
    const arm = 0.6 * r;
    return `M${x - arm} ${y - arm}l${2 * arm} ${2 * arm}m0 ${-2 * arm}l${-2 * arm} ${2 * arm}`;
  },
  gain: (x, y, r) => {
    const corners = upTo(10).map((at) => {
      const [reach, angle] = [at % 2 ? r / 2 : 1.15 * r, (at * Math.PI) / 5];
      return `${x + reach * Math.sin(angle)} ${y - reach * Math.cos(angle)}`;
    });
    return `M${corners.join("L")}z`;
  },
};

function labelled(count, room) {
  const step = [1, 2, 5, 10, 20, 50, 100, 200, 500, 1e3, 2e3, 5e3, 1e4, 5e4].find((n) => count / n <= room);
  return upTo(Math.floor(count / step)).map((at) => at * step);
}

// `spans[row]` lists the filled columns as [first, stop). `marks` maps a shape to [row, column] pairs.
function grid({ width, columns, spans, title, description, marks = {}, bands = [] }) {
  const rows = spans.length;
  const cellWidth = Math.min(96, (width - LEFT - 14) / columns);
  const cellHeight = Math.min(44, Math.max(cellWidth, 280 / rows), 600 / rows);
  const [right, bottom] = [LEFT + columns * cellWidth, TOP + rows * cellHeight];
  const x = (column) => LEFT + (column - 0.5) * cellWidth;
  const y = (row) => TOP + (row - 0.5) * cellHeight;
  const block = (row, [first, stop]) =>
    `M${x(first - 0.5)} ${y(row - 0.5)}H${x(stop - 0.5)}v${cellHeight}H${x(first - 0.5)}z`;
  const cell = Math.min(cellWidth, cellHeight);
  const rules = [
    ...(cellWidth >= 8 ? upTo(columns).map((at) => `M${x(at - 0.5)} ${TOP}V${bottom}`) : []),
    ...(cellHeight >= 8 ? upTo(rows).map((at) => `M${LEFT} ${y(at - 0.5)}H${right}`) : []),
  ];
  const radius = (shape) => (shape === "received" ? Math.max(0.36 * cell, 2.5) : Math.max(0.36 * cell, 7));
  const middle = (TOP + bottom) / 2;
  return svg(
    "svg",
    { width, height: bottom + 8, role: "img", "aria-label": description, class: cell < 8 ? "dense" : "" },
    svg("path", { class: "band", d: bands.map((row) => block(row, [1, columns + 1])).join("") }),
    svg("path", { class: "cached", d: spans.flatMap((row, at) => row.map((span) => block(at + 1, span))).join("") }),
    svg("path", { class: "rules", d: rules.join("") }),
    svg("rect", { class: "frame", x: LEFT, y: TOP, width: right - LEFT, height: bottom - TOP }),
    svg("text", { x: (LEFT + right) / 2, y: 12, "text-anchor": "middle" }, title),
    svg("text", { transform: `translate(11 ${middle}) rotate(-90)`, "text-anchor": "middle" }, "user"),
    labelled(columns, (right - LEFT) / (10 + 8 * String(columns).length)).map((at) =>
      svg("text", { x: x(at), y: TOP - 5, "text-anchor": "middle" }, at)),
    labelled(rows, (bottom - TOP) / 15).map((at) =>
      svg("text", { x: LEFT - 4, y: y(at) + 4, "text-anchor": "end" }, at)),
    Object.entries(marks).map(([shape, cells]) =>
      svg("path", {
        class: shape,
        "data-marks": cells.length,
        d: cells.map(([row, column]) => SHAPES[shape](x(column), y(row), radius(shape))).join(""),
      })),
  );
}

const cachesOf = (placement, user) =>
  upTo(placement.access).map((step) => ((user + step - 2) % placement.users) + 1);

export function drawPlacement(placement, codeword, earlier) {
  const gains = (word) => word.flatMap((term) => term.users.map((user) => [user, term.packet]));
  const width = byId("grid").clientWidth;
  say("grid-title", placement.access > 1 ? "What each user finds in its caches" : "Who caches what");
  draw("grid", [placement.number, placement.users, codeword, earlier.length, width], () => {
    const gain = gains(codeword);
    const cancel = gain.flatMap(([user, own]) =>
      codeword.filter((term) => term.packet !== own).map((term) => [user, term.packet]));
    return grid({
      width,
      columns: placement.subpackets,
      spans: upTo(placement.users).map((user) =>
        cachesOf(placement, user).flatMap((cache) => placement.caches[cache - 1])),
      title: "packet of every file",
      description: `${placement.users} users by ${placement.subpackets} packets. Cache 1 holds packets `
        + (placement.caches[0].slice(0, 9).map(([first, stop]) => `${first} to ${stop - 1}`).join(", ") || "none"),
      marks: { received: earlier.flatMap(gains), cancel, gain },
      bands: gain.map(([user]) => user),
    });
  });
  const meanings = { cached: "cached", gain: "gained now", cancel: "cancelled from the cache", received: "gained earlier", band: "lacked by a user in this codeword" };
  draw("legend", null, () =>
    Object.entries(meanings).map(([shape, meaning]) =>
      html("li", {}, svg("svg", { width: 20, height: 20, "aria-hidden": true },
        svg("path", { class: shape, d: (SHAPES[shape] ?? SHAPES.cached)(10, 10, 8) })), meaning)));
}

export function drawAccess(placement) {
  byId("access-card").hidden = placement.access === 1;
  if (placement.access === 1) return;
  const width = byId("access").clientWidth;
  draw("access", [placement.users, placement.access, width], () =>
    grid({
      width,
      columns: placement.users,
      spans: upTo(placement.users).map((user) => cachesOf(placement, user).map((at) => [at, at + 1])),
      title: "cache node that it reads",
      description: `User k reads the ${placement.access} cache nodes from k onward, round a circle.`,
    }));
}
