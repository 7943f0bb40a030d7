// Where each switch goes. The same network always gives the same drawing.

import { switchOf } from "./dom.js";

const ROW = 250;
const GAP = 22;

function hopsFrom(starts, neighbours) {
  const hops = neighbours.map(() => Infinity);
  starts.forEach((start) => (hops[start] = 0));
  const queue = [...starts];
  for (const at of queue) {
    for (const next of neighbours[at]) {
      if (hops[next] === Infinity) {
        hops[next] = hops[at] + 1;
        queue.push(next);
      }
    }
  }
  return hops;
}

/** Rows from the top down, each ordered so that switches lie near their neighbours in the row beneath. */
function inRows(rowOf, neighbours, names, width) {
  const rows = [];
  rowOf.forEach((row, at) => (rows[row] ??= []).push(at));
  const span = Math.max(...rows.map((row) => row.length)) * (width + GAP);
  const places = [];
  const byName = (a, b) => names[a].localeCompare(names[b], "en", { numeric: true });
  const spread = (row, level, key) => {
    const keys = new Map(row.map((at) => [at, key(at)]));
    row.sort((a, b) => keys.get(a) - keys.get(b) || byName(a, b));
    const y = -level * Math.max(ROW, span / 2 / rows.length);
    row.forEach((at, rank) => (places[at] = { x: (span * (rank + 0.5)) / row.length, y }));
  };
  const middleOf = (level) => (at) => {
    const near = neighbours[at].filter((other) => rowOf[other] === level);
    return near.reduce((sum, other) => sum + places[other].x, 0) / (near.length || 1);
  };
  spread(rows[0], 0, () => 0);
  for (let pass = 0; pass < 2; pass++) {
    rows.slice(1).forEach((row, below) => spread(row, below + 1, middleOf(below)));
    if (pass === 0) spread(rows[0], 0, middleOf(1));
  }
  return places;
}

/** Hubs in the middle and the rest on a ring, with neighbours side by side. */
function aroundHubs(hubs, neighbours, width) {
  const ring = new Set();
  const add = (at) => {
    if (hubs.includes(at) || ring.has(at)) return;
    ring.add(at);
    neighbours[at].forEach(add);
  };
  neighbours.forEach((_, at) => add(at));
  const radius = Math.max((ring.size * (width + GAP)) / 4.6, (hubs.length + 1) * width);
  const [places, half] = [[], Math.ceil(ring.size / 4) * 2];
  // Two arcs, since a link from a switch level with the hubs would run behind one.
  [...ring].forEach((at, rank) => {
    const [arc, place, size] = rank < half ? [0, rank, half] : [1, rank - half, ring.size - half];
    const angle = Math.PI * (arc + (0.94 * (place + 0.5)) / size - 0.47);
    places[at] = { x: 1.25 * radius * Math.sin(angle), y: -0.85 * radius * Math.cos(angle) };
  });
  hubs.forEach((at, rank) => (places[at] = { x: (rank - (hubs.length - 1) / 2) * 1.9 * width, y: 0 }));
  return places;
}

/** Stress majorisation: distances on the page come as near as they can to distances in hops. */
function byDistance(neighbours, width) {
  const size = neighbours.length;
  const apart = Math.sqrt(size) + 1;
  const hops = neighbours.map((_, at) => hopsFrom([at], neighbours).map((far) => (far === Infinity ? apart : far)));
  const places = hops.map((_, at) => ({ x: size * Math.sin(at * 2.4), y: -size * Math.cos(at * 2.4) }));
  for (let round = 0; round < Math.min(400, 2e7 / size / size) && size > 1; round++) {
    places.forEach((place, at) => {
      let [x, y, weights] = [0, 0, 0];
      places.forEach((other, to) => {
        if (to === at) return;
        const weight = hops[at][to] ** -2;
        const stretch = hops[at][to] / (Math.hypot(place.x - other.x, place.y - other.y) || 1);
        x += weight * (other.x + (place.x - other.x) * stretch);
        y += weight * (other.y + (place.y - other.y) * stretch);
        weights += weight;
      });
      Object.assign(place, { x: x / weights, y: y / weights });
    });
  }
  const nearest = (place) =>
    Math.min(
      1,
      ...places.filter((other) => other !== place).map((other) => Math.hypot(place.x - other.x, place.y - other.y)),
    );
  const scale = Math.max(2.4 * width, (width + GAP) / Math.max(0.2, Math.min(...places.map(nearest))));
  return places.map(({ x, y }) => ({ x: x * scale, y: y * scale }));
}

/** The middle of each switch, by name, for boxes of this width. */
export function layout({ switches, links }, width) {
  const names = switches.map((node) => node.name);
  const numbers = new Map(names.map((name, at) => [name, at]));
  const neighbours = names.map(() => []);
  for (const link of links) {
    const [a, b] = link.ends.map((end) => numbers.get(switchOf(end)));
    if (a !== undefined && b !== undefined && !neighbours[a].includes(b)) {
      neighbours[a].push(b);
      neighbours[b].push(a);
    }
  }
  const linked = new Set(links.flatMap((link) => link.ends));
  const all = [...names.keys()];
  const edges = all.filter((at) => switches[at].ports.some((port) => !linked.has(`${names[at]}:${port.number}`)));
  const rowOf = hopsFrom(edges, neighbours);
  const hasTiers = edges.length > 1 && edges.length < all.length &&
    all.every((at) => rowOf[at] < 5 && neighbours[at].every((other) => rowOf[other] !== rowOf[at]));
  const hubs = all.filter((at) => neighbours[at].length >= Math.max(5, all.length / 2));
  const places = hasTiers
    ? inRows(rowOf, neighbours, names, width)
    : hubs.length > 0 && hubs.length <= all.length / 4
    ? aroundHubs(hubs, neighbours, width)
    : byDistance(neighbours, width);
  return new Map(names.map((name, at) => [name, places[at]]));
}
