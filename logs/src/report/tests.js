"use strict";
// The table of tests. Text from logs only ever becomes text nodes.

const PAGE_SIZE = 100;
const { model, chips, tests, pieces } = JSON.parse(document.getElementById("data").textContent);
const form = document.getElementById("filters");
const table = document.getElementById("table");
const view = { column: null, descending: false, page: 0, tests: [], open: new Set() };
const collator = new Intl.Collator("en", { numeric: true });

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children.filter((child) => child !== undefined && child !== null));
  return made;
}

const joined = (indices) => indices.map((index) => pieces[index]).join("");
const cellOf = (test, chip) => test.cells.find((cell) => cell.chip === chip);
const seenOn = (test, chip) => cellOf(test, chip)?.seen;
const anySeen = (test, seen) => test.cells.some((cell) => cell.seen === seen);
const violates = (test) => test.cells.some((cell) => cell.violations);
const differs = (test) => anySeen(test, true) && anySeen(test, false);
const verdict = (test) => ({ true: "allowed", false: "forbidden" })[test.allowed] ?? "";

const shows = {
  "": () => true,
  violations: violates,
  differences: differs,
  weak: (test) => anySeen(test, true),
  unseen: (test) => test.allowed && anySeen(test, false) && !anySeen(test, true),
  undecided: (test) => test.undecided !== undefined,
  "not-run": (test) => chips.some((_, chip) => seenOn(test, chip) === undefined),
};

// Higher for a higher rate; below those come "seen", then zeros, then "not run".
function rank(cell) {
  if (cell?.seen === undefined) return -2;
  return cell.seen ? (cell.rate ?? 0) : -1;
}

function resultCell(cell) {
  const kind = cell?.violations ? "forbidden" : { true: "weak", false: "" }[cell?.seen] ?? "absent";
  const doubt = cell?.sass && cell.sass !== "verified" ? ` (SASS ${cell.sass})` : "";
  return element("td", `number ${kind}`, (cell?.text ?? "not run") + doubt);
}

function nameCell(test) {
  const button = element("button", "name", test.name);
  button.setAttribute("aria-expanded", view.open.has(test));
  return element("td", "", button);
}

const textColumn = (title, text) => ({ title, key: text, cell: (test) => element("td", "", text(test)) });
const columns = [
  { title: "Test", key: (test) => test.name, cell: nameCell },
  ...[
    textColumn("Family", (test) => test.family),
    textColumn("Placement", (test) => test.placement ?? ""),
    textColumn("Memory", (test) => test.memory ?? ""),
    textColumn(model, verdict),
  ].filter((column) => tests.some(column.key)),
  ...chips.map((title, chip) => ({
    title,
    numeric: true,
    key: (test) => rank(cellOf(test, chip)),
    cell: (test) => resultCell(cellOf(test, chip)),
  })),
];

function histogram(cell) {
  const size = (count) => Math.log10(1 + Number(count.replaceAll(",", "")));
  const largest = Math.max(1, ...cell.states.map(([, count]) => size(count)));
  const rows = cell.states.map(([state, count, mark]) => {
    const bar = element("div", "bar");
    bar.style.width = `${(80 * size(count)) / largest}px`;
    bar.title = "logarithmic scale";
    const cells = [element("code", "", pieces[state]), count === "0" ? "" : count, bar, mark];
    return element("tr", mark, ...cells.map((content, at) => element("td", at === 1 ? "number" : "", content)));
  });
  return element("table", "histogram", ...rows);
}

function settings(cell) {
  const row = ([setting, text]) => element("tr", "", element("td", "number", text), element("td", "", pieces[setting]));
  return element("table", "settings", ...cell.settings.map(row));
}

function chipDetails(cell) {
  const line = (text, className = "note") => (text ? element("p", className, text) : null);
  return element(
    "div",
    "",
    element("h3", "", `${chips[cell.chip]}: ${cell.text}`),
    ...(cell.violations ?? []).map(([outcome, axiom, cycle]) =>
      line(`${outcome} is forbidden: ${axiom}. ${cycle ?? ""}`, "banner bad"),
    ),
    line(`SASS: ${cell.sass ?? "not in the log"}`),
    line(cell.reason),
    line(cell.bound && `The rate is below ${cell.bound}, with 95% confidence.`),
    cell.states && histogram(cell),
    line(cell.moreStates && `${cell.moreStates} more states are in the log.`),
    line(cell.settings && "Stress settings, best first:"),
    cell.settings && settings(cell),
    line(cell.moreSettings && `${cell.moreSettings} more settings are in the log.`),
  );
}

function graph(test) {
  const image = element("img");
  image.alt = pieces[test.caption];
  image.src = `data:image/svg+xml;charset=utf-8,${encodeURIComponent(joined(test.graph))}`;
  return element("div", "", element("h3", "", image.alt), image);
}

function details(test) {
  const source = element(
    "div",
    "",
    element("h3", "", "Source"),
    test.source ? element("pre", "", joined(test.source)) : element("p", "note", "Not in the log."),
    test.aliases && element("p", "note", `Also named ${test.aliases.join(", ")}`),
    test.undecided === undefined ? null : element("p", "note", `Not judged: ${pieces[test.undecided]}`),
  );
  const panels = [source, test.graph && graph(test), ...test.cells.map(chipDetails)];
  const cell = element("td", "", element("div", "panels", ...panels));
  cell.colSpan = columns.length;
  return element("tr", "details", cell);
}

function rowsOf(test) {
  const row = element("tr", "test", ...columns.map((column) => column.cell(test)));
  row.onclick = () => {
    if (view.open.delete(test)) {
      row.nextSibling.remove();
    } else {
      view.open.add(test);
      row.after(details(test));
    }
    row.querySelector("button").setAttribute("aria-expanded", view.open.has(test));
  };
  return view.open.has(test) ? [row, details(test)] : [row];
}

function turnTo(page) {
  view.page = page;
  const start = page * PAGE_SIZE;
  const shown = view.tests.slice(start, start + PAGE_SIZE);
  const [first, last, all] = [start + 1, start + shown.length, view.tests.length].map((n) => n.toLocaleString("en"));
  table.tBodies[0].replaceChildren(...shown.flatMap(rowsOf));
  document.getElementById("count").textContent = shown.length ? `${first} to ${last} of ${all}` : "No test matches.";
  document.getElementById("previous").disabled = page === 0;
  document.getElementById("next").disabled = start + PAGE_SIZE >= view.tests.length;
}

function select() {
  const { search, show, ...exact } = Object.fromEntries(new FormData(form));
  const words = search.toLowerCase().split(/\s+/);
  const wanted = Object.entries(exact).filter(([, value]) => value);
  view.tests = tests.filter((test) => {
    const names = [test.name, ...(test.aliases ?? [])].join(" ").toLowerCase();
    return (
      words.every((word) => names.includes(word)) &&
      wanted.every(([key, value]) => test[key] === value) &&
      shows[show](test)
    );
  });
  const urgency = (test) => 4 * violates(test) + 2 * differs(test) + anySeen(test, true);
  const { key, numeric } = view.column ?? { key: (test) => -urgency(test), numeric: true };
  const compare = numeric ? (a, b) => a - b : collator.compare;
  const keyed = view.tests.map((test) => [key(test), test]);
  keyed.sort(([a], [b]) => (view.descending ? compare(b, a) : compare(a, b)));
  view.tests = keyed.map(([, test]) => test);
  turnTo(0);
}

function heading(column) {
  const cell = element("th", column.numeric ? "number" : "", element("button", "", column.title));
  cell.onclick = () => {
    view.descending = view.column === column ? !view.descending : Boolean(column.numeric);
    view.column = column;
    table.querySelector("[aria-sort]")?.removeAttribute("aria-sort");
    cell.setAttribute("aria-sort", view.descending ? "descending" : "ascending");
    select();
  };
  return cell;
}

// A link in the overview names a test, a family, a kind of test, or two chips as "0,1".
function follow(link) {
  const { show = "", family = "", test } = link.dataset;
  if (!shows[show]) {
    const [a, b] = show.split(",").map(Number);
    shows[show] = (test) => seenOn(test, a) === true && seenOn(test, b) === false;
    form.elements.show.add(new Option(`weak on ${chips[a]}, not seen on ${chips[b]}`, show));
  }
  form.reset();
  form.elements.show.value = show;
  form.elements.family.value = family;
  select();
  if (test === undefined) return document.getElementById("tests");
  view.open = new Set([tests[test]]);
  turnTo(Math.floor(view.tests.indexOf(tests[test]) / PAGE_SIZE));
  return table.querySelector(".details").previousSibling;
}

for (const key of ["family", "placement", "memory"]) {
  const values = [...new Set(tests.map((test) => test[key]))].filter(Boolean).sort(collator.compare);
  for (const value of values) form.elements[key].add(new Option(value, value));
}
for (const link of document.querySelectorAll('a[href="#tests"]')) {
  link.onclick = (event) => {
    event.preventDefault();
    follow(link).scrollIntoView();
  };
}
for (const [id, step] of [["previous", -1], ["next", 1]]) {
  document.getElementById(id).onclick = () => {
    turnTo(view.page + step);
    form.scrollIntoView();
  };
}
table.tHead.rows[0].append(...columns.map(heading));
form.oninput = select;
form.onsubmit = (event) => event.preventDefault();
select();
