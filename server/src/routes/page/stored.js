// What is stored, a folder at a time, for a visitor who may list it.
import { access } from "./access.js";
import { send } from "./transfer.js";
import { $, date, refusal, say, size } from "./words.js";

const PAGE = 100;
// The names from the visitor's own top folder down to the one that is shown.
let trail = [], latestListing = 0;

const element = (tag, properties, ...children) => {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
};
// An anonymous visitor's prefix confines only their writing.
const mayDeleteHere = () => access.has("delete") && (!access.allowance.reads_everywhere || trail[0] === access.allowance.prefix);
const urlOf = (...names) => {
  const top = (!access.allowance?.reads_everywhere && access.allowance?.prefix?.split("/")) || [];
  return ["files", ...top, ...trail, ...names].map(encodeURIComponent).join("/");
};

async function ask(method, url) {
  const reply = await send(access, method, url);
  if (!reply) throw new Error("the connection failed");
  if (reply.status >= 300) throw refusal(reply);
  return reply.json;
}

function folderButton(name, names, className) {
  const onclick = () => {
    trail = names;
    showStored();
  };
  return element("button", { type: "button", className, onclick, disabled: names.length === trail.length }, element("bdi", {}, name));
}

function deleteButton(name, url) {
  const button = element("button", { type: "button", className: "delete", ariaLabel: `Delete: ${name}` }, "Delete");
  button.onclick = async () => {
    if (!confirm(`Delete ${name}?`)) return;
    try {
      await ask("DELETE", url);
      button.closest("tr").remove();
      say($("stored-status"), `Deleted ${name}`);
    } catch (error) {
      say($("stored-status"), `Not deleted: ${error.message}`);
    }
  };
  return button;
}

function entryRow({ name, kind, size: bytes, modified }) {
  if (kind === "folder") return element("tr", {}, element("td", { colSpan: 2 }, folderButton(`${name}/`, [...trail, name], "folder")));
  const label = element(access.has("read") ? "a" : "span", { className: "name" }, element("bdi", {}, name));
  if (access.has("read")) access.attach(label, urlOf(name));
  const facts = element("small", {}, `${size(bytes)} · ${date(modified)}`);
  const actions = mayDeleteHere() ? [deleteButton(name, urlOf(name))] : [];
  return element("tr", {}, element("td", {}, label, facts), element("td", {}, ...actions));
}

// Shows the folder from its start, or adds the names `after` one.
export async function showStored(after) {
  const own = ++latestListing;
  $("stored").hidden = !access.has("list") || Boolean(access.allowance.path);
  if ($("stored").hidden) return;
  const query = new URLSearchParams({ limit: PAGE, ...after && { after } });
  const page = await ask("GET", `${urlOf("")}?${query}`).catch((error) => ({ entries: [], failure: `Not listed: ${error.message}` }));
  if (own !== latestListing) return;
  const steps = ["All files", ...trail].map((name, depth) => folderButton(name, trail.slice(0, depth), ""));
  $("trail").replaceChildren(...steps.flatMap((step) => [" / ", step]).slice(1));
  if (!after) $("entries").replaceChildren();
  $("entries").append(...page.entries.map(entryRow));
  say($("note"), page.note);
  say($("stored-status"), page.failure ?? ($("entries").hasChildNodes() ? "" : "Nothing is stored here."));
  Object.assign($("more"), { hidden: !page.next, onclick: () => showStored(page.next) });
}

access.addEventListener("change", () => {
  trail = [];
  showStored();
});
