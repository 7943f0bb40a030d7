// Builds elements. Strings only ever become text nodes and attribute values, never markup.

/** Sets attributes and appends children. An attribute `onNAME` is a listener; empty children are skipped. */
function populate(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

export function html(tag, attributes = {}, ...children) {
  return populate(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return populate(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** Replaces the children of an element. */
export function setChildren(parent, ...children) {
  parent.replaceChildren();
  return populate(parent, {}, children);
}

/** Returns a number with its noun, as in "1 rule" or "2 switches". */
export function count(number, noun) {
  const ending = number === 1 ? "" : noun.endsWith("ch") ? "es" : "s";
  return `${number.toLocaleString("en")} ${noun}${ending}`;
}

/** Shows a time in the local zone, with its date unless that is today. */
export function timeElement(timestamp) {
  const date = new Date(timestamp);
  const isToday = date.toDateString() === new Date().toDateString();
  return html(
    "time",
    { datetime: timestamp, title: timestamp },
    isToday ? date.toLocaleTimeString() : date.toLocaleString(),
  );
}

/** Makes a small coloured label. `tone` is its CSS class. */
export function pill(tone, text = tone) {
  return html("span", { class: `pill ${tone}` }, text);
}

/** Lists `[label, value]` pairs, without those whose value is empty. */
export function definitionList(rows) {
  const given = rows.filter(([, value]) => value && value.length !== 0);
  return html("dl", {}, given.map(([label, value]) => [html("dt", {}, label), html("dd", {}, value)]));
}

export function ruleText(rule) {
  const cookie = rule.cookie === "0x0" ? "" : `cookie=${rule.cookie}`;
  const key = [rule.table ? `table=${rule.table}` : "", cookie, `priority=${rule.priority}`, rule.match];
  return `${key.filter(Boolean).join(",")} actions=${rule.actions}`;
}

/** Returns the switch of `SWITCH:PORT`. */
export function switchOf(end) {
  return end.slice(0, end.lastIndexOf(":"));
}
