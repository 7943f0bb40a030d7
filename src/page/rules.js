// Shows one switch's rules, with their verdicts.

import { html, pill, ruleText, setChildren } from "./dom.js";

const MAX_ROWS = 300;
const VERDICTS = ["faulty", "unverified", "unprobed", "verified"];

export class RuleTable {
  filter = html("input", {
    type: "search",
    placeholder: "Filter rules",
    "aria-label": "Filter rules",
    oninput: () => this.draw(),
  });
  rows = html("div");
  element = html("div", {}, this.filter, this.rows);
  rules = [];

  show(rules) {
    this.rules = rules.toSorted((a, b) => VERDICTS.indexOf(a.verdict) - VERDICTS.indexOf(b.verdict));
    this.draw();
  }

  draw() {
    const wanted = this.rules.filter(({ rule, verdict, reason }) =>
      `${verdict} ${reason} ${ruleText(rule)}`.includes(this.filter.value.trim())
    );
    const row = ({ rule, verdict, reason, detail }) =>
      html(
        "tr",
        {},
        html("td", { title: reason }, pill(verdict)),
        html("td", {}, html("code", {}, ruleText(rule)), detail && html("small", {}, `${reason}: ${detail}`)),
      );
    const rest = `${MAX_ROWS} of ${wanted.length} are shown; the filter finds the others.`;
    setChildren(
      this.rows,
      html("table", { class: "rules" }, wanted.slice(0, MAX_ROWS).map(row)),
      wanted.length > MAX_ROWS && html("p", { class: "quiet" }, rest),
    );
  }
}

/** Shows how many rules of a switch have each verdict, its datapath id, and its ports that are down. */
export function switchSummary(node) {
  const given = VERDICTS.filter((verdict) => node.rules[verdict] > 0);
  const down = node.ports.filter((port) => !port.up).map((port) => `${port.number} (${port.name})`);
  return [
    html("p", {}, given.map((verdict) => [pill(verdict, `${node.rules[verdict]} ${verdict}`), " "])),
    html("p", { class: "quiet" }, `Datapath id ${node.dpid}.`, down.length > 0 && ` Ports down: ${down.join(", ")}.`),
  ];
}
