// Where the page's data comes from: the service's API, or the page itself.

export class TokenRequired extends Error {}

/** Reads from the API of the service. */
export class ServiceSource {
  isLive = true;
  /** How many sweeps the history shows. */
  historyLength = 25;

  async call(path, method = "GET", body = undefined) {
    const token = sessionStorage.getItem("token");
    const headers = { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) };
    const response = await fetch(`api/v1/${path}`, { method, headers, body: body && JSON.stringify(body) });
    if (response.status === 401) throw new TokenRequired();
    const answer = await response.json().catch(() => ({}));
    if (!response.ok) throw new Error(answer.error ?? `the service answered ${response.status}`);
    return answer;
  }

  async overview() {
    const lists = ["findings?limit=1000", "findings?state=resolved&limit=20", `sweeps?limit=${this.historyLength}`];
    const [topology, open, resolved, history] = await Promise.all(
      ["topology", ...lists].map((path) => this.call(path)),
    );
    const { sweeps, next } = history;
    return {
      topology,
      findings: open.findings,
      hasMore: open.next !== null,
      resolved: resolved.findings,
      sweeps,
      next,
    };
  }

  async rules(node) {
    return (await this.call(`switches/${node.dpid}/rules`)).rules;
  }

  /** Starts a trace, and waits for its report. */
  async trace(request) {
    const { id } = await this.call("traces", "POST", request);
    for (;;) {
      const { state, report, error } = await this.call(`traces/${id}`);
      if (state === "done") return report;
      if (state === "failed") throw new Error(error);
      await new Promise((resolve) => setTimeout(resolve, 200));
    }
  }
}

/** Reads from the result that is embedded in a saved page. */
export class SavedSource {
  isLive = false;

  constructor(data) {
    this.data = data;
  }

  overview() {
    return { topology: this.data.topology, findings: this.data.report.findings, resolved: [], sweeps: [] };
  }

  rules(node) {
    return this.data.rules[node.name];
  }
}
