// Shows findings as a list. One of them at a time is expanded, and highlighted in the drawing.

import { definitionList, html, pill, ruleText, timeElement } from "./dom.js";

const MAX_FINDINGS = 200;
const MAX_RELATED_RULES = 8;
const SEVERITIES = ["error", "warning", "note"];

const code = (text) => text && html("code", {}, text);

/** Returns what the drawing highlights for a finding. */
export function focusOf(finding) {
  const names = finding.basis === "tables" ? { observed: "path by the tables" } : {};
  return { paths: finding.paths, link: finding.link, names };
}

function details(finding, onDismiss) {
  const related = finding.related.slice(0, MAX_RELATED_RULES).map((rule) => code(`${rule.switch}: ${ruleText(rule)}`));
  const more = finding.related.length - related.length;
  return html(
    "div",
    { class: "details" },
    definitionList([
      ["expected", finding.expected && html("span", { class: "expected" }, finding.expected)],
      ["observed", finding.observed && html("span", { class: "observed" }, finding.observed)],
      ["effect", finding.effect],
      ["related", more > 0 ? [related, `and ${more} more`] : related],
      ["traffic", finding.traffic],
      ["packet", finding.link.length === 0 && code(finding.packet)],
      ["reproduce", code(finding.reproduce)],
      ["first seen", finding.first_seen && timeElement(finding.first_seen)],
      ["last seen", finding.last_seen && timeElement(finding.last_seen)],
      [finding.state, finding.resolved_at && timeElement(finding.resolved_at)],
    ]),
    finding.state === "open" && html("button", { class: "dismiss", onclick: () => onDismiss(finding) }, "Dismiss"),
  );
}

export function findingList(findings, { chosen, onChoose, onDismiss }) {
  const sorted = findings.toSorted((a, b) => SEVERITIES.indexOf(a.severity) - SEVERITIES.indexOf(b.severity));
  const item = (finding) => {
    const isOpen = finding === chosen || (finding.id !== undefined && finding.id === chosen?.id);
    return html(
      "li",
      { class: `finding ${finding.resolved_at ? "closed" : finding.severity}` },
      html(
        "button",
        { class: "row", "aria-expanded": String(isOpen), onclick: () => onChoose(isOpen ? null : finding) },
        html("span", {}, pill(finding.resolved_at ? "closed" : finding.severity, finding.kind), " ", finding.message),
        finding.rule && code(ruleText(finding.rule)),
      ),
      isOpen && details(finding, onDismiss),
    );
  };
  const rest = sorted.length > MAX_FINDINGS &&
    html("p", { class: "quiet" }, `Only the first ${MAX_FINDINGS} are shown.`);
  return [html("ul", { class: "list" }, sorted.slice(0, MAX_FINDINGS).map(item)), rest];
}
