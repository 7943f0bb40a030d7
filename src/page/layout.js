// Decides where each switch is drawn. The same network always gives the same drawing.
// A `node` is the index of a switch, and `neighbours[node]` lists the nodes that it has links to.

import { switchOf } from "./dom.js";

const ROW_HEIGHT = 250;
const GAP = 22;

/** Returns for each switch the number of hops to the nearest of `starts`. */
function hopsFrom(starts, neighbours) {
  const hops = neighbours.map(() => Infinity);
  starts.forEach((start) => (hops[start] = 0));
  const queue = [...starts];
  for (const node of queue) {
    for (const next of neighbours[node]) {
      if (hops[next] === Infinity) {
        hops[next] = hops[node] + 1;
        queue.push(next);
      }
    }
  }
  return hops;
}

/** Puts the switches in rows, with row 0 at the bottom. Each is near its neighbours in the row beneath. */
function layoutInRows(rowOf, neighbours, names, width) {
  const rows = [];
  rowOf.forEach((row, node) => (rows[row] ??= []).push(node));
  const span = Math.max(...rows.map((row) => row.length)) * (width + GAP);
  const positions = [];
  const byName = (a, b) => names[a].localeCompare(names[b], "en", { numeric: true });
  const placeRow = (row, level, key) => {
    const keys = new Map(row.map((node) => [node, key(node)]));
    row.sort((a, b) => keys.get(a) - keys.get(b) || byName(a, b));
    const y = -level * Math.max(ROW_HEIGHT, span / 2 / rows.length);
    row.forEach((node, rank) => (positions[node] = { x: (span * (rank + 0.5)) / row.length, y }));
  };
  const meanXOfNeighboursIn = (level) => (node) => {
    const near = neighbours[node].filter((other) => rowOf[other] === level);
    return near.reduce((sum, other) => sum + positions[other].x, 0) / (near.length || 1);
  };
  placeRow(rows[0], 0, () => 0);
  for (let pass = 0; pass < 2; pass++) {
    rows.slice(1).forEach((row, below) => placeRow(row, below + 1, meanXOfNeighboursIn(below)));
    if (pass === 0) placeRow(rows[0], 0, meanXOfNeighboursIn(1));
  }
  return positions;
}

/** Puts the hubs in the middle and the other switches on a ring, with neighbours side by side. */
function layoutAroundHubs(hubs, neighbours, width) {
  const ring = new Set();
  const add = (node) => {
    if (hubs.includes(node) || ring.has(node)) return;
    ring.add(node);
    neighbours[node].forEach(add);
  };
  neighbours.forEach((_, node) => add(node));
  const radius = Math.max((ring.size * (width + GAP)) / 4.6, (hubs.length + 1) * width);
  const [positions, half] = [[], Math.ceil(ring.size / 4) * 2];
  // The ring is split into two arcs, because a link from a switch level with the hubs would run behind one.
  [...ring].forEach((node, rank) => {
    const [arc, place, size] = rank < half ? [0, rank, half] : [1, rank - half, ring.size - half];
    const angle = Math.PI * (arc + (0.94 * (place + 0.5)) / size - 0.47);
    positions[node] = { x: 1.25 * radius * Math.sin(angle), y: -0.85 * radius * Math.cos(angle) };
  });
  hubs.forEach((node, rank) => (positions[node] = { x: (rank - (hubs.length - 1) / 2) * 1.9 * width, y: 0 }));
  return positions;
}

/** Makes distances on the page as close as possible to distances in hops, by stress majorisation. */
function layoutByDistance(neighbours, width) {
  const size = neighbours.length;
  const unconnectedHops = Math.sqrt(size) + 1;
  const hops = neighbours.map((_, node) =>
    hopsFrom([node], neighbours).map((far) => (far === Infinity ? unconnectedHops : far))
  );
  const positions = hops.map((_, node) => ({ x: size * Math.sin(node * 2.4), y: -size * Math.cos(node * 2.4) }));
  for (let round = 0; round < Math.min(400, 2e7 / size / size) && size > 1; round++) {
    positions.forEach((position, node) => {
      let [x, y, weights] = [0, 0, 0];
      positions.forEach((other, to) => {
        if (to === node) return;
        const weight = hops[node][to] ** -2;
        const stretch = hops[node][to] / (Math.hypot(position.x - other.x, position.y - other.y) || 1);
        x += weight * (other.x + (position.x - other.x) * stretch);
        y += weight * (other.y + (position.y - other.y) * stretch);
        weights += weight;
      });
      Object.assign(position, { x: x / weights, y: y / weights });
    });
  }
  const nearest = (position) =>
    Math.min(
      1,
      ...positions.filter((other) => other !== position).map((other) =>
        Math.hypot(position.x - other.x, position.y - other.y)
      ),
    );
  const scale = Math.max(2.4 * width, (width + GAP) / Math.max(0.2, Math.min(...positions.map(nearest))));
  return positions.map(({ x, y }) => ({ x: x * scale, y: y * scale }));
}

/** Returns the centre of each switch, by name, for boxes of this width. */
export function layout({ switches, links }, width) {
  const names = switches.map(({ name }) => name);
  const indexOf = new Map(names.map((name, node) => [name, node]));
  const neighbours = names.map(() => []);
  for (const link of links) {
    const [a, b] = link.ends.map((end) => indexOf.get(switchOf(end)));
    if (a !== undefined && b !== undefined && !neighbours[a].includes(b)) {
      neighbours[a].push(b);
      neighbours[b].push(a);
    }
  }
  const linked = new Set(links.flatMap((link) => link.ends));
  const all = [...names.keys()];
  const edgeSwitches = all.filter((node) =>
    switches[node].ports.some((port) => !linked.has(`${names[node]}:${port.number}`))
  );
  const rowOf = hopsFrom(edgeSwitches, neighbours);
  const hasTiers = edgeSwitches.length > 1 && edgeSwitches.length < all.length &&
    all.every((node) => rowOf[node] < 5 && neighbours[node].every((other) => rowOf[other] !== rowOf[node]));
  const hubs = all.filter((node) => neighbours[node].length >= Math.max(5, all.length / 2));
  const positions = hasTiers
    ? layoutInRows(rowOf, neighbours, names, width)
    : hubs.length > 0 && hubs.length <= all.length / 4
    ? layoutAroundHubs(hubs, neighbours, width)
    : layoutByDistance(neighbours, width);
  return new Map(names.map((name, node) => [name, positions[node]]));
}
