// Draws the topology, coloured by health, with the paths of a packet on it.

import { count, html, setChildren, svg, switchOf } from "./dom.js";
import { layout } from "./layout.js";

const BOX_HEIGHT = 50;
/** A stub is a short line that shows where a packet enters the network, leaves it, or is dropped. */
const STUB_LENGTH = 46;
const MARGIN = 105;
const LONGEST_NAME = 18;
const RESERVED_PORTS = { 4294967293: "controller", 4294967294: "local" };
/** The symbol and the label of each health, so that colour is never the only sign. */
const HEALTH = {
  sound: ["✓", "works"],
  faulty: ["✕", "faulty"],
  warning: ["!", "warning"],
  unknown: ["?", "not probed"],
  absent: ["–", "not connected"],
};

/** Returns the point at this angle and distance from `point`. */
const moved = (point, angle, distance) => ({
  x: point.x + distance * Math.cos(angle),
  y: point.y + distance * Math.sin(angle),
});
const bearing = (from, to) => Math.atan2(to.y - from.y, to.x - from.x);

const isBad = ({ health }) => health === "faulty" || health === "warning";

function subtitle({ health, rules }) {
  const total = Object.values(rules).reduce((sum, number) => sum + number, 0);
  if (health === "absent") return "not connected";
  if (rules.faulty) return `${rules.faulty} of ${total} faulty`;
  return total === rules.unprobed ? count(total, "rule") : `${rules.verified}/${total} verified`;
}

export class Drawing {
  canvas = svg("svg", { role: "group", "aria-label": "Topology" });
  legend = html("div", { class: "legend" });
  element = html("section", { class: "drawing" }, this.canvas, this.legend);

  constructor(onSwitch, onLink) {
    Object.assign(this, { onSwitch, onLink });
    const pointerPosition = (event) =>
      new DOMPoint(event.clientX, event.clientY).matrixTransform(this.canvas.getScreenCTM().inverse());
    this.canvas.addEventListener("wheel", (event) => {
      if (!this.view) return;
      event.preventDefault();
      const [{ x, y }, [left, top, width, height]] = [pointerPosition(event), this.view];
      const zoom = Math.min(event.deltaY > 0 ? 1.2 : 1 / 1.2, (2 * this.fullView[2]) / width);
      this.setView([x - (x - left) * zoom, y - (y - top) * zoom, width * zoom, height * zoom]);
    }, { passive: false });
    this.canvas.addEventListener("pointermove", (event) => {
      if (event.buttons !== 1 || !this.view) return;
      const [scale, [left, top, ...size]] = [this.canvas.getScreenCTM().a, this.view];
      this.setView([left - event.movementX / scale, top - event.movementY / scale, ...size]);
    });
    this.canvas.addEventListener("dblclick", () => this.fullView && this.setView(this.fullView));
  }

  setView(view) {
    this.view = view;
    this.canvas.setAttribute("viewBox", view.join(" "));
  }

  /** Lays the switches out, unless the switches and links are the same as last time. */
  arrange(topology) {
    const shape = JSON.stringify([topology.switches.map((node) => node.name), topology.links.map((link) => link.ends)]);
    if (shape === this.shape) return;
    const longest = Math.max(...topology.switches.map((node) => Math.min(node.name.length, LONGEST_NAME)));
    this.shape = shape;
    this.boxWidth = Math.max(116, 10 * longest + 44);
    this.positions = layout(topology, this.boxWidth);
    const [[left, width], [top, height]] = [["x", 900], ["y", 560]].map(([axis, minimum]) => {
      const values = [...this.positions.values()].map((position) => position[axis]);
      const [low, high] = [Math.min(...values), Math.max(...values)];
      const size = Math.max(minimum, high - low + 2 * MARGIN + (axis === "x" ? this.boxWidth / 2 : 0));
      return [(low + high - size) / 2, size];
    });
    this.setView(this.fullView = [left, top, width, height]);
  }

  /** Draws the topology. `focus` says what to highlight, and may have `paths`, a `link` and a `switch`. */
  show(topology, focus) {
    if (topology.switches.length === 0) return setChildren(this.legend, "No switch has been swept yet.");
    this.arrange(topology);
    const paths = Object.entries(focus.paths ?? {}).filter(([, steps]) => steps.length > 0);
    const onPath = new Set(paths.flatMap(([, steps]) => steps.map((step) => step.switch)));
    (focus.link ?? []).forEach((end) => onPath.add(switchOf(end)));
    this.linkLines = this.linesOfLinks(topology.links);
    this.occupied = this.pointsAlongPaths(paths.flatMap(([, steps]) => steps));
    const isDimmed = (name) => onPath.size > 0 && !onPath.has(name);
    const isChosen = (link) => link.ends.every((end) => focus.link?.includes(end));
    setChildren(
      this.canvas,
      topology.links.toSorted((a, b) => isBad(a) - isBad(b)).map((link) =>
        this.link(link, onPath.size > 0 && !isChosen(link))
      ),
      topology.switches.map((node) => this.node(node, isDimmed(node.name), node.name === focus.switch)),
      paths.map(([side, steps], index) =>
        svg("g", { class: `path ${side}` }, this.path(steps, side === "expected" ? -1 : 1, index === 0))
      ),
    );
    const present = Object.entries(HEALTH).filter(([health]) =>
      [...topology.switches, ...topology.links].some((part) => part.health === health)
    );
    setChildren(
      this.legend,
      present.map(([health, [sign, text]]) => html("span", {}, html("b", { class: `key ${health}` }, sign), text)),
      paths.map(([side]) => html("span", {}, html("i", { class: side }), focus.names?.[side] ?? side)),
    );
  }

  /** Returns the line of each link end, from its switch's centre to the other's. Parallel links are spread. */
  linesOfLinks(links) {
    const [lines, pairs] = [new Map(), new Map()];
    for (const { ends } of links) {
      const key = JSON.stringify(ends.map(switchOf));
      pairs.set(key, [...(pairs.get(key) ?? []), ends]);
    }
    for (const parallel of pairs.values()) {
      parallel.forEach((ends, rank) => {
        const centres = ends.map((end) => this.positions.get(switchOf(end)));
        if (centres.includes(undefined)) return;
        const offset = ((rank - (parallel.length - 1) / 2) * 30) / Math.max(2, parallel.length);
        const [a, b] = centres.map((centre) => moved(centre, bearing(...centres) + Math.PI / 2, offset));
        lines.set(ends[0], [a, b]).set(ends[1], [b, a]);
      });
    }
    return lines;
  }

  /** Returns the distance from the centre of a switch's box to just beyond its border, in this direction. */
  distanceToBorder(angle) {
    return Math.min(this.boxWidth / 2 / Math.abs(Math.cos(angle)), BOX_HEIGHT / 2 / Math.abs(Math.sin(angle))) + 3;
  }

  link(link, isDimmed) {
    const [a, b] = this.linkLines.get(link.ends[0]) ?? [];
    if (!a) return null;
    // Links often cross at their centres.
    const mark = { x: 0.35 * a.x + 0.65 * b.x, y: 0.35 * a.y + 0.65 * b.y };
    return svg(
      "g",
      { class: `link ${link.health}${isDimmed ? " aside" : ""}`, onclick: () => this.onLink(link) },
      svg("title", {}, `${link.ends.join(" – ")}: ${HEALTH[link.health][1]}`),
      svg("line", { x1: a.x, y1: a.y, x2: b.x, y2: b.y }),
      isBad(link) && [svg("circle", { cx: mark.x, cy: mark.y, r: 12 }), svg("text", mark, HEALTH[link.health][0])],
    );
  }

  node(node, isDimmed, isChosen) {
    const { x, y } = this.positions.get(node.name);
    const name = node.name.length > LONGEST_NAME ? `${node.name.slice(0, LONGEST_NAME - 1)}…` : node.name;
    const label = `${node.name}: ${HEALTH[node.health][1]}`;
    return svg(
      "g",
      {
        class: `switch ${node.health}${isDimmed ? " aside" : ""}${isChosen ? " chosen" : ""}`,
        "data-name": node.name,
        "aria-label": label,
        role: "button",
        tabindex: 0,
        onclick: () => this.onSwitch(node.name),
        onkeydown: (event) => event.key === "Enter" && this.onSwitch(node.name),
      },
      svg("title", {}, label),
      svg("rect", { x: x - this.boxWidth / 2, y: y - BOX_HEIGHT / 2, width: this.boxWidth, height: BOX_HEIGHT, rx: 9 }),
      svg("text", { x, y: y - 8, class: "name" }, `${HEALTH[node.health][0]} ${name}`),
      svg("text", { x, y: y + 12 }, subtitle(node)),
    );
  }

  /** Returns the direction in which a stub is furthest from switches, paths and other stubs. */
  clearestDirection(name) {
    const centre = this.positions.get(name);
    const others = [...this.positions.values()].filter((position) => position !== centre);
    const clearance = (angle) => {
      const tip = moved(centre, angle, this.distanceToBorder(angle) + STUB_LENGTH + 20);
      const fromBox = ({ x, y }) =>
        Math.hypot(Math.max(0, Math.abs(x - tip.x) - this.boxWidth / 2), y - tip.y) - BOX_HEIGHT / 2;
      const fromMark = ({ x, y }) => Math.hypot((x - tip.x) / 2, y - tip.y);
      return Math.min(55, ...others.map(fromBox), ...this.occupied.map(fromMark)) + 5 * Math.abs(Math.sin(angle));
    };
    const angles = Array.from({ length: 24 }, (_, step) => [(step * Math.PI) / 12, clearance((step * Math.PI) / 12)]);
    return angles.sort((a, b) => b[1] - a[1])[0][0];
  }

  /** Returns points near both ends of each link that the paths take. Stubs keep away from them. */
  pointsAlongPaths(steps) {
    const lines = steps.flatMap(({ switch: name, outputs }) =>
      outputs.map(({ port }) => this.linkLines.get(`${name}:${port}`))
    );
    const near = ([a, b]) => [60, 100, 140].map((distance) => moved(a, bearing(a, b), distance));
    return lines.filter(Boolean).flatMap((line) => [...near(line), ...near(line.toReversed())]);
  }

  arrow(from, to) {
    const angle = bearing(from, to);
    const [base, ...barbs] = [moved(to, angle, -12), moved(to, angle + 0.42, -17), moved(to, angle - 0.42, -17)];
    return [
      svg("line", { x1: from.x, y1: from.y, x2: base.x, y2: base.y }),
      svg("polygon", { points: [to, ...barbs].map(({ x, y }) => `${x},${y}`).join(" ") }),
    ];
  }

  /** Draws a stub with a label. `shape` draws the line, given its near and far ends. */
  stub(name, text, shape, angle = this.clearestDirection(name)) {
    const [near, far] = [0, STUB_LENGTH].map((length) =>
      moved(this.positions.get(name), angle, this.distanceToBorder(angle) + length)
    );
    const label = moved(far, angle, 12 + 3.6 * text.length * Math.abs(Math.cos(angle)));
    this.occupied.push(label);
    return [shape(near, far), svg("text", label, text)];
  }

  /** Draws one path. `side` is 1 or -1: the expected and observed paths keep to opposite sides of a link. */
  path(steps, side, isFirst) {
    const portName = (port) => RESERVED_PORTS[port] ?? `port ${port}`;
    const step = ({ switch: name, outputs, dropped }) => {
      const crossing = ({ port, to }) => {
        const line = this.linkLines.get(`${name}:${port}`) ??
          [name, switchOf(to)].map((end) => this.positions.get(end));
        if (line.includes(undefined)) return null;
        const angle = bearing(...line);
        const lane = (point) => moved(point, angle + Math.PI / 2, side > 0 ? 7 : -7);
        const arrow = this.arrow(
          lane(moved(line[0], angle, this.distanceToBorder(angle))),
          lane(moved(line[1], angle, -this.distanceToBorder(angle))),
        );
        return svg("g", { "data-from": name, "data-to": switchOf(to) }, arrow);
      };
      const exits = [...new Set(outputs.filter((output) => !output.to).map((output) => portName(output.port)))];
      const text = exits.length > 2 ? count(exits.length, "port") : exits.join(", ");
      const stop = (
        near,
        far,
      ) => [
        svg("line", { x1: near.x, y1: near.y, x2: far.x, y2: far.y }),
        svg("circle", { cx: far.x, cy: far.y, r: 6 }),
      ];
      return [
        outputs.filter((output) => output.to).map(crossing),
        exits.length > 0 && this.stub(name, `out ${text}`, (near, far) => this.arrow(near, far)),
        outputs.length === 0 && this.stub(name, dropped ? "dropped" : "not known", stop),
      ];
    };
    const drawn = steps.filter((each) => this.positions.has(each.switch));
    const entry = ({ switch: name, in_port: port }) => {
      const line = this.linkLines.get(`${name}:${port}`);
      const isLoopedBackTo = drawn.some(({ outputs }) => outputs.some(({ to }) => to === `${name}:${port}`));
      const inwards = (near, far) => this.arrow(far, near);
      return !isLoopedBackTo && this.stub(name, `in ${portName(port)}`, inwards, line && bearing(...line));
    };
    return [isFirst && svg("g", { class: "entry" }, drawn.slice(0, 1).map(entry)), drawn.map(step)];
  }
}
