// Shows the list of sweeps, and the result of a trace.

import { count, html, pill, ruleText, timeElement } from "./dom.js";

export function summaryText({ rules, verified, faulty, unverified, flows, passed, failed, undecided }) {
  if (flows !== undefined) return `${count(flows, "flow")}: ${passed} passed, ${failed} failed, ${undecided} undecided`;
  if (verified === undefined) return `${count(rules, "rule")}, not probed`;
  return `${count(rules, "rule")}: ${
    verified.toLocaleString("en")
  } verified, ${faulty} faulty, ${unverified} unverified`;
}

export function progressText({ state, progress }) {
  if (state === "queued") return "waiting";
  return (progress?.stage || "connecting") + (progress?.total ? ` ${progress.done}/${progress.total}` : "");
}

export function sweepList(sweeps, { topology, chosen, onChoose, details }) {
  const nameOf = (name) => topology.switches.find((node) => node.dpid === name)?.name ?? name;
  const item = (sweep) => {
    const { id, state, trigger, request, finding_count: findings } = sweep;
    const scope = request.suite ?? (request.switches.map(nameOf).join(", ") || "all switches");
    const isBad = findings > 0 || sweep.summary?.failed > 0;
    const outcome = state === "done" ? summaryText(sweep.summary) : sweep.error ?? progressText(sweep);
    return html(
      "li",
      { class: "sweep" },
      html(
        "button",
        { class: "row", "aria-expanded": String(id === chosen), onclick: () => onChoose(id === chosen ? null : id) },
        html(
          "span",
          {},
          pill(isBad ? "error" : state, findings ? count(findings, "finding") : state),
          " ",
          timeElement(sweep.queued_at),
          ` · ${trigger} · ${scope}`,
        ),
        html("small", {}, outcome),
      ),
      id === chosen && html("div", { class: "details" }, details),
    );
  };
  return html("ul", { class: "list" }, sweeps.map(item));
}

export function traceResult({ result, packet, expected, observed, divergence }) {
  const sides = Object.entries({ expected, observed }).filter(([, hops]) => hops.length > 0);
  const cell = (hop) =>
    hop &&
    [
      html("b", {}, `${hop.switch}:${hop.in_port}`),
      hop.rules.map((rule) => html("code", {}, ruleText(rule))),
      hop.outcome,
    ];
  const row = (_, at) =>
    html("tr", { class: at === divergence && "divergence" }, sides.map(([, hops]) => html("td", {}, cell(hops[at]))));
  return [
    html("p", { class: "result" }, result),
    html("code", {}, packet),
    html(
      "table",
      { class: "hops" },
      html("tr", {}, sides.map(([side]) => html("th", { class: side }, side))),
      Array.from({ length: Math.max(expected.length, observed.length) }, row),
    ),
  ];
}
