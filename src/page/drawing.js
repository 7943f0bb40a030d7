// The topology, coloured by health, with a packet's paths on it.

import { count, html, put, svg, switchOf } from "./dom.js";
import { layout } from "./layout.js";

const HEIGHT = 50;
const STUB = 46;
const MARGIN = 105;
const LONGEST_NAME = 18;
const RESERVED_PORTS = { 4294967293: "controller", 4294967294: "local" };
/** Colour is never the only sign. */
const HEALTH = {
  sound: ["✓", "works"],
  faulty: ["✕", "faulty"],
  warning: ["!", "warning"],
  unknown: ["?", "not probed"],
  absent: ["–", "not connected"],
};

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
    const pointed = (event) =>
      new DOMPoint(event.clientX, event.clientY).matrixTransform(this.canvas.getScreenCTM().inverse());
    this.canvas.addEventListener("wheel", (event) => {
      if (!this.view) return;
      event.preventDefault();
      const [{ x, y }, [left, top, width, height]] = [pointed(event), this.view];
      const zoom = Math.min(event.deltaY > 0 ? 1.2 : 1 / 1.2, (2 * this.whole[2]) / width);
      this.look([x - (x - left) * zoom, y - (y - top) * zoom, width * zoom, height * zoom]);
    }, { passive: false });
    this.canvas.addEventListener("pointermove", (event) => {
      if (event.buttons !== 1 || !this.view) return;
      const [scale, [left, top, ...size]] = [this.canvas.getScreenCTM().a, this.view];
      this.look([left - event.movementX / scale, top - event.movementY / scale, ...size]);
    });
    this.canvas.addEventListener("dblclick", () => this.whole && this.look(this.whole));
  }

  look(view) {
    this.view = view;
    this.canvas.setAttribute("viewBox", view.join(" "));
  }

  arrange(topology) {
    const shape = JSON.stringify([topology.switches.map((node) => node.name), topology.links.map((link) => link.ends)]);
    if (shape === this.shape) return;
    const longest = Math.max(...topology.switches.map((node) => Math.min(node.name.length, LONGEST_NAME)));
    this.shape = shape;
    this.width = Math.max(116, 10 * longest + 44);
    this.places = layout(topology, this.width);
    const [[left, width], [top, height]] = [["x", 900], ["y", 560]].map(([axis, least]) => {
      const values = [...this.places.values()].map((place) => place[axis]);
      const [low, high] = [Math.min(...values), Math.max(...values)];
      const size = Math.max(least, high - low + 2 * MARGIN + (axis === "x" ? this.width / 2 : 0));
      return [(low + high - size) / 2, size];
    });
    this.look(this.whole = [left, top, width, height]);
  }

  /** `focus` may have `paths`, a `link`, and a `switch`. */
  show(topology, focus) {
    if (topology.switches.length === 0) return put(this.legend, "No switch has been swept yet.");
    this.arrange(topology);
    const paths = Object.entries(focus.paths ?? {}).filter(([, steps]) => steps.length > 0);
    const onPath = new Set(paths.flatMap(([, steps]) => steps.map((step) => step.switch)));
    (focus.link ?? []).forEach((end) => onPath.add(switchOf(end)));
    this.wires = this.route(topology.links);
    this.taken = this.along(paths.flatMap(([, steps]) => steps));
    const isAside = (name) => onPath.size > 0 && !onPath.has(name);
    const isChosen = (link) => link.ends.every((end) => focus.link?.includes(end));
    put(
      this.canvas,
      topology.links.toSorted((a, b) => isBad(a) - isBad(b)).map((link) =>
        this.link(link, onPath.size > 0 && !isChosen(link))
      ),
      topology.switches.map((node) => this.node(node, isAside(node.name), node.name === focus.switch)),
      paths.map(([side, steps], at) =>
        svg("g", { class: `path ${side}` }, this.path(steps, side === "expected" ? -1 : 1, at === 0))
      ),
    );
    const present = Object.entries(HEALTH).filter(([health]) =>
      [...topology.switches, ...topology.links].some((part) => part.health === health)
    );
    put(
      this.legend,
      present.map(([health, [sign, words]]) => html("span", {}, html("b", { class: `key ${health}` }, sign), words)),
      paths.map(([side]) => html("span", {}, html("i", { class: side }), focus.names?.[side] ?? side)),
    );
  }

  /** For each end of a link, the two switches' middles, moved aside where links run in parallel. */
  route(links) {
    const [wires, pairs] = [new Map(), new Map()];
    for (const { ends } of links) {
      const key = JSON.stringify(ends.map(switchOf));
      pairs.set(key, [...(pairs.get(key) ?? []), ends]);
    }
    for (const parallel of pairs.values()) {
      parallel.forEach((ends, rank) => {
        const middles = ends.map((end) => this.places.get(switchOf(end)));
        if (middles.includes(undefined)) return;
        const aside = ((rank - (parallel.length - 1) / 2) * 30) / Math.max(2, parallel.length);
        const [a, b] = middles.map((middle) => moved(middle, bearing(...middles) + Math.PI / 2, aside));
        wires.set(ends[0], [a, b]).set(ends[1], [b, a]);
      });
    }
    return wires;
  }

  /** How far a box reaches from its middle in this direction. */
  reach(angle) {
    return Math.min(this.width / 2 / Math.abs(Math.cos(angle)), HEIGHT / 2 / Math.abs(Math.sin(angle))) + 3;
  }

  link(link, isAside) {
    const [a, b] = this.wires.get(link.ends[0]) ?? [];
    if (!a) return null;
    // Links often cross at their middles.
    const mark = { x: 0.35 * a.x + 0.65 * b.x, y: 0.35 * a.y + 0.65 * b.y };
    return svg(
      "g",
      { class: `link ${link.health}${isAside ? " aside" : ""}`, onclick: () => this.onLink(link) },
      svg("title", {}, `${link.ends.join(" – ")}: ${HEALTH[link.health][1]}`),
      svg("line", { x1: a.x, y1: a.y, x2: b.x, y2: b.y }),
      isBad(link) && [svg("circle", { cx: mark.x, cy: mark.y, r: 12 }), svg("text", mark, HEALTH[link.health][0])],
    );
  }

  node(node, isAside, isChosen) {
    const { x, y } = this.places.get(node.name);
    const name = node.name.length > LONGEST_NAME ? `${node.name.slice(0, LONGEST_NAME - 1)}…` : node.name;
    const label = `${node.name}: ${HEALTH[node.health][1]}`;
    return svg(
      "g",
      {
        class: `switch ${node.health}${isAside ? " aside" : ""}${isChosen ? " chosen" : ""}`,
        "data-name": node.name,
        "aria-label": label,
        role: "button",
        tabindex: 0,
        onclick: () => this.onSwitch(node.name),
        onkeydown: (event) => event.key === "Enter" && this.onSwitch(node.name),
      },
      svg("title", {}, label),
      svg("rect", { x: x - this.width / 2, y: y - HEIGHT / 2, width: this.width, height: HEIGHT, rx: 9 }),
      svg("text", { x, y: y - 8, class: "name" }, `${HEALTH[node.health][0]} ${name}`),
      svg("text", { x, y: y + 12 }, subtitle(node)),
    );
  }

  /** The direction in which a stub keeps clearest of switches, paths and other stubs. */
  outwards(name) {
    const middle = this.places.get(name);
    const others = [...this.places.values()].filter((place) => place !== middle);
    const clearance = (angle) => {
      const tip = moved(middle, angle, this.reach(angle) + STUB + 20);
      const fromBox = ({ x, y }) =>
        Math.hypot(Math.max(0, Math.abs(x - tip.x) - this.width / 2), y - tip.y) - HEIGHT / 2;
      const fromMark = ({ x, y }) => Math.hypot((x - tip.x) / 2, y - tip.y);
      return Math.min(55, ...others.map(fromBox), ...this.taken.map(fromMark)) + 5 * Math.abs(Math.sin(angle));
    };
    const angles = Array.from({ length: 24 }, (_, step) => [(step * Math.PI) / 12, clearance((step * Math.PI) / 12)]);
    return angles.sort((a, b) => b[1] - a[1])[0][0];
  }

  /** Points along the links that the paths take, near each end. */
  along(steps) {
    const wires = steps.flatMap(({ switch: name, outputs }) =>
      outputs.map(({ port }) => this.wires.get(`${name}:${port}`))
    );
    const near = ([a, b]) => [60, 100, 140].map((distance) => moved(a, bearing(a, b), distance));
    return wires.filter(Boolean).flatMap((wire) => [...near(wire), ...near(wire.toReversed())]);
  }

  arrow(from, to) {
    const angle = bearing(from, to);
    const [neck, ...wings] = [moved(to, angle, -12), moved(to, angle + 0.42, -17), moved(to, angle - 0.42, -17)];
    return [
      svg("line", { x1: from.x, y1: from.y, x2: neck.x, y2: neck.y }),
      svg("polygon", { points: [to, ...wings].map(({ x, y }) => `${x},${y}`).join(" ") }),
    ];
  }

  /** A short line between a switch and the outside. */
  stub(name, words, shape, angle = this.outwards(name)) {
    const [near, far] = [0, STUB].map((length) => moved(this.places.get(name), angle, this.reach(angle) + length));
    const label = moved(far, angle, 12 + 3.6 * words.length * Math.abs(Math.cos(angle)));
    this.taken.push(label);
    return [shape(near, far), svg("text", label, words)];
  }

  /** The two paths keep to opposite sides, so that neither hides the other. */
  path(steps, side, isFirst) {
    const portName = (port) => RESERVED_PORTS[port] ?? `port ${port}`;
    const step = ({ switch: name, outputs, dropped }) => {
      const crossing = ({ port, to }) => {
        const wire = this.wires.get(`${name}:${port}`) ?? [name, switchOf(to)].map((end) => this.places.get(end));
        if (wire.includes(undefined)) return null;
        const angle = bearing(...wire);
        const lane = (point) => moved(point, angle + Math.PI / 2, side > 0 ? 7 : -7);
        const arrow = this.arrow(
          lane(moved(wire[0], angle, this.reach(angle))),
          lane(moved(wire[1], angle, -this.reach(angle))),
        );
        return svg("g", { "data-from": name, "data-to": switchOf(to) }, arrow);
      };
      const exits = [...new Set(outputs.filter((output) => !output.to).map((output) => portName(output.port)))];
      const words = exits.length > 2 ? count(exits.length, "port") : exits.join(", ");
      const stop = (
        near,
        far,
      ) => [
        svg("line", { x1: near.x, y1: near.y, x2: far.x, y2: far.y }),
        svg("circle", { cx: far.x, cy: far.y, r: 6 }),
      ];
      return [
        outputs.filter((output) => output.to).map(crossing),
        exits.length > 0 && this.stub(name, `out ${words}`, (near, far) => this.arrow(near, far)),
        outputs.length === 0 && this.stub(name, dropped ? "dropped" : "not known", stop),
      ];
    };
    const drawn = steps.filter((each) => this.places.has(each.switch));
    const entry = ({ switch: name, in_port: port }) => {
      const wire = this.wires.get(`${name}:${port}`);
      const isRound = drawn.some(({ outputs }) => outputs.some(({ to }) => to === `${name}:${port}`));
      const inwards = (near, far) => this.arrow(far, near);
      return !isRound && this.stub(name, `in ${portName(port)}`, inwards, wire && bearing(...wire));
    };
    return [isFirst && svg("g", { class: "entry" }, drawn.slice(0, 1).map(entry)), drawn.map(step)];
  }
}
