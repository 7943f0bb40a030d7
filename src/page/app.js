// The state of the page, its header and tabs, and the handlers of its buttons.

import { count, html, setChildren, timeElement } from "./dom.js";
import { Drawing } from "./drawing.js";
import { findingList, focusOf } from "./findings.js";
import { progressText, summaryText, sweepList, traceResult } from "./jobs.js";
import { RuleTable, switchSummary } from "./rules.js";
import { SavedSource, ServiceSource, TokenRequired } from "./source.js";

const POLL_MS = 2000;
/** The most sweeps that the API lists in one answer. */
const MAX_HISTORY = 1000;

const saved = JSON.parse(document.getElementById("data").textContent);
const source = saved ? new SavedSource(saved) : new ServiceSource();
const isIncomplete = saved?.report.complete === false;
const state = {
  overview: { topology: { switches: [], links: [] }, findings: [], resolved: [], sweeps: [] },
  tab: saved?.command === "trace" ? "trace" : "findings",
  trace: saved?.command === "trace" ? saved.report : null,
  finding: null,
  switch: null,
  sweep: null,
  isStale: !saved,
};

const [status, notice, tabs] = [
  html("div", { class: "status", role: "status" }),
  html("div", { class: "notice", role: "alert" }),
  html("nav"),
];
const bodies = { findings: html("div"), switch: html("div"), trace: html("div"), history: html("div") };
const ruleTable = new RuleTable();
const drawing = new Drawing(
  (name) => setState({ tab: "switch", switch: name, finding: null }),
  ({ ends }) => {
    const finding = state.overview.findings.find(({ link }) => ends.every((end) => link.includes(end)));
    if (finding) setState({ tab: "findings", finding });
  },
);

function setState(changes) {
  Object.assign(state, changes);
  render();
}

/** Runs `work`. If it fails, shows the error or asks for the token. */
async function showingErrors(work) {
  try {
    return await work();
  } catch (error) {
    if (!(error instanceof TokenRequired)) setChildren(notice, error.message);
    else if (!notice.contains(tokenForm)) setChildren(notice, tokenForm);
  }
}

/** Sends a request that changes something, and then refreshes the page. */
function sendCommand(path, method, body) {
  setChildren(notice);
  return showingErrors(() => source.call(path, method, body).then(refresh));
}

function form(fields, button, submit) {
  const onsubmit = (event) => {
    event.preventDefault();
    submit(Object.fromEntries(new FormData(event.target)));
  };
  const field = ([label, attributes]) =>
    html("label", {}, label, html("input", { required: true, spellcheck: "false", ...attributes }));
  return html("form", { onsubmit }, fields.map(field), html("button", { class: "primary" }, button));
}

const tokenForm = form(
  [["This service needs its token", { name: "token", type: "password" }]],
  "Sign in",
  ({ token }) => {
    sessionStorage.setItem("token", token.trim());
    setChildren(notice);
    showingErrors(refresh);
  },
);

const traceForm = form(
  [["Enters at", { name: "from", placeholder: "s1:1" }], ["Packet", {
    name: "packet",
    placeholder: "tcp,nw_dst=10.0.2.80,tp_dst=80",
  }]],
  "Trace",
  async (request) => {
    setChildren(notice);
    setState({ trace: null, isTracing: true, finding: null });
    setState({ trace: await showingErrors(() => source.trace(request)), isTracing: false });
  },
);

function findingsPanel(findings) {
  const onDismiss = ({ id }) =>
    confirm("Dismiss this finding? It opens again if a sweep sees it.") && sendCommand(`findings/${id}`, "DELETE");
  return findingList(findings, { chosen: state.finding, onChoose: (finding) => setState({ finding }), onDismiss });
}

/** Returns the contents of the header: the health of the network, its size, and the last sweep. */
function statusLine() {
  const { topology, findings, sweeps, hasMore } = state.overview;
  const [errors, warnings] = ["error", "warning"].map((severity) =>
    findings.filter((found) => found.severity === severity).length
  );
  const absent = topology.switches.filter((node) => node.health === "absent").length;
  const last = sweeps.find((sweep) => sweep.finished_at);
  const hasFailed = last?.state === "failed";
  const problems = [
    errors > 0 && (hasMore ? "over " : "") + count(errors, "error"),
    absent > 0 && `${count(absent, "switch")} not connected`,
    hasFailed && "the last sweep failed",
    isIncomplete && `the ${saved.command} is not complete`,
    warnings > 0 && count(warnings, "warning"),
  ].filter(Boolean);
  const isKnown = !state.isStale && topology.switches.length > 0;
  const tone = !isKnown && !hasFailed
    ? "unknown"
    : errors || absent || hasFailed
    ? "faulty"
    : warnings || isIncomplete
    ? "warning"
    : "sound";
  const sum = (verdict) => topology.switches.reduce((total, node) => total + node.rules[verdict], 0);
  const [verified, faulty, unverified, unprobed] = ["verified", "faulty", "unverified", "unprobed"].map(sum);
  const rules = verified + faulty + unverified + unprobed;
  const counts = summaryText(rules === unprobed ? { rules } : { rules, verified, faulty, unverified }) +
    (unprobed > 0 && unprobed < rules ? `, ${unprobed} not probed` : "");
  const running = sweeps.find((sweep) => sweep.state === "running");
  return [
    html(
      "strong",
      { class: tone },
      state.isStale ? "No contact" : problems.join(", ") || (isKnown ? "No findings" : "Not swept yet"),
    ),
    topology.switches.length > 0 && html("span", {}, `${count(topology.switches.length, "switch")} · ${counts}`),
    html(
      "span",
      { class: "quiet" },
      saved
        ? [`${saved.command} at `, timeElement(saved.at)]
        : running
        ? `sweeping: ${progressText(running)}`
        : last && ["last sweep ", timeElement(last.finished_at)],
    ),
  ];
}

const notes = (report) => (report?.notes ?? []).map((note) => html("p", { class: "quiet" }, note));

/** Lists the switches on which a sweep was not finished, grouped by cause. */
function unfinishedSwitches(report) {
  const byCause = Map.groupBy(report?.unfinished ?? [], ({ cause }) => cause);
  const names = (entries) => entries.map((entry) => entry.switch).join(", ");
  return [...byCause].map(([cause, entries]) =>
    html("p", { class: "failure" }, `Not done on ${names(entries)}: ${cause}`)
  );
}

/** For each tab, a function that returns its contents. */
const panels = {
  findings({ findings, sweeps }) {
    const error = sweeps.find((sweep) => sweep.finished_at)?.error;
    return [
      error && html("p", { class: "failure" }, `The last sweep failed: ${error}`),
      unfinishedSwitches(saved?.report),
      findings.length > 0 ? findingsPanel(findings) : html("p", { class: "quiet" }, "No findings."),
      notes(saved?.report),
    ];
  },
  switch({ topology }) {
    const node = topology.switches.find(({ name }) => name === state.switch);
    ruleTable.element.hidden = !node;
    if (!node) return html("p", { class: "quiet" }, "Click a switch in the drawing to see its rules.");
    const version = JSON.stringify([node, state.overview.sweeps.find((sweep) => sweep.state === "done")?.id]);
    if (version !== state.rulesVersion) {
      state.rulesVersion = version;
      showingErrors(async () => {
        const rules = await source.rules(node);
        if (version === state.rulesVersion) ruleTable.show(rules);
      });
    }
    const button = node.health === "absent"
      ? html("button", { onclick: () => sendCommand(`switches/${node.dpid}`, "DELETE") }, "Forget this switch")
      : html(
        "button",
        { class: "primary probe", onclick: () => sendCommand("sweeps", "POST", { switches: [node.dpid] }) },
        "Probe this switch",
      );
    return [html("h2", {}, html("span", {}, node.name), source.isLive && button), switchSummary(node)];
  },
  trace() {
    const { trace, isTracing } = state;
    return trace
      ? [traceResult(trace), findingsPanel(trace.findings), notes(trace)]
      : isTracing && html("p", { class: "quiet" }, "Tracing…");
  },
  history({ topology, sweeps, resolved, next }) {
    const onChoose = (id) =>
      showingErrors(async () => setState({ sweep: id && await source.call(`sweeps/${id}`), finding: null }));
    const report = state.sweep?.report;
    const details = report &&
      [
        unfinishedSwitches(report),
        report.findings.length > 0 ? findingsPanel(report.findings) : "No findings.",
        notes(report),
      ];
    const showOlder = () => {
      source.historyLength = Math.min(MAX_HISTORY, 2 * source.historyLength);
      showingErrors(refresh);
    };
    return [
      resolved.length > 0 && [html("h2", {}, "Resolved"), findingsPanel(resolved)],
      html("h2", {}, "Sweeps"),
      sweepList(sweeps, { topology, chosen: state.sweep?.id, onChoose, details }),
      next && source.historyLength < MAX_HISTORY && html("button", { onclick: showOlder }, "Older sweeps"),
    ];
  },
};

const sections = {
  findings: html("div", {}, bodies.findings),
  switch: html("div", {}, bodies.switch, ruleTable.element),
  ...((source.isLive || state.trace) && { trace: html("div", {}, source.isLive && traceForm, bodies.trace) }),
  ...(source.isLive && { history: html("div", {}, bodies.history) }),
};

/** Draws a part again only if what it shows has changed, so that polling takes no focus or selection away. */
function redrawIfChanged(part, inputs, draw) {
  const version = JSON.stringify(inputs);
  if (part.version !== version) draw();
  part.version = version;
}

function render() {
  const { overview, tab, finding, trace } = state;
  setChildren(status, statusLine());
  const tabButton = (name) =>
    html("button", {
      "data-tab": name,
      "aria-pressed": String(name === tab),
      onclick: () => setState({ tab: name, finding: null }),
    }, name);
  redrawIfChanged(tabs, tab, () => setChildren(tabs, Object.keys(sections).map(tabButton)));
  Object.entries(sections).forEach(([name, section]) => (section.hidden = name !== tab));
  const finished = overview.sweeps.filter((sweep) => sweep.finished_at || tab === "history");
  const shown = [{ ...overview, sweeps: finished }, finding, trace, state.isTracing, state.switch, state.sweep?.id];
  redrawIfChanged(bodies[tab], shown, () => setChildren(bodies[tab], panels[tab](overview)));
  const focus = finding
    ? focusOf(finding)
    : tab === "trace"
    ? { paths: trace?.paths }
    : { switch: tab === "switch" && state.switch };
  redrawIfChanged(drawing, [overview.topology, focus], () => drawing.show(overview.topology, focus));
}

async function refresh() {
  try {
    const overview = await source.overview();
    if (state.isStale) setChildren(notice);
    const isGone = state.tab === "findings" && state.finding?.id &&
      !overview.findings.some(({ id }) => id === state.finding.id);
    setState({ overview, isStale: false, ...(isGone && { finding: null }) });
  } catch (error) {
    setState({ isStale: true });
    throw error;
  }
}

async function poll() {
  if (!document.hidden || state.isStale || saved) await showingErrors(refresh);
  if (source.isLive) setTimeout(poll, POLL_MS);
}

document.body.append(
  html(
    "header",
    {},
    html("h1", {}, "ofprobe"),
    status,
    source.isLive &&
      html("button", { class: "primary", onclick: () => sendCommand("sweeps", "POST", {}) }, "Sweep now"),
  ),
  notice,
  html("main", {}, drawing.element, html("aside", {}, tabs, html("div", { class: "panel" }, Object.values(sections)))),
);
poll();
