// The uploads: choosing files, the queue, and a row for each.
import { access, KEY_PREFIX } from "./access.js";
import { showStored } from "./stored.js";
import { postForm, Resumable, unlessDenied } from "./transfer.js";
import { $, say, size, time } from "./words.js";

const PARALLEL = 3, SPEED_WINDOW_MS = 5000, RESUMABLE_FROM = 8 << 20, FORM_OVERHEAD = 4096;
const ULID_DIGITS = "0123456789ABCDEFGHJKMNPQRSTVWXYZ";
// Trying again would not help.
const FINAL_CODES = ["file_too_large", "request_too_large", "type_not_allowed"];
const waiting = new Set(), paused = new Set();
// The row that has each remembered upload.
const owners = new Map();
const counts = { unfinished: 0, waiting: 0, sending: 0, paused: 0, done: 0, failed: 0, cancelled: 0 };

class Row {
  constructor(file, path, tree) {
    Object.assign(this, { file, path, tree, item: $("row").content.firstElementChild.cloneNode(true) });
    [this.bar, this.status, this.link, this.button] =
      ["progress", ".status", ".link", "button"].map((part) => this.item.querySelector(part));
    this.item.querySelector(".name").textContent = path;
    this.bar.ariaLabel = path;
    $("list").append(this.item);
    if (file?.size >= RESUMABLE_FROM) this.claim(KEY_PREFIX + JSON.stringify([path, file.size, file.lastModified]));
  }

  // Takes the remembered upload from a row that has stopped. Beside one that runs, this is a second upload.
  claim(key) {
    const owner = owners.get(key), isFree = !["waiting", "sending"].includes(owner?.state);
    if (["unfinished", "failed", "paused"].includes(owner?.state)) owner.remove();
    if (isFree) owners.set(key, this);
    if (isFree && owner) owner.resumable.key = null;
    this.resumable = new Resumable(isFree ? key : null);
  }

  remove() {
    counts[this.state]--;
    paused.delete(this);
    this.item.remove();
    summarise();
  }

  // One button serves every state, so that the keyboard's focus stays on it.
  show(state, words, label, action) {
    if (this.state) counts[this.state]--;
    counts[this.item.dataset.state = this.state = state]++;
    this.status.textContent = words;
    this.bar.hidden = state !== "sending";
    paused[state === "paused" ? "add" : "delete"](this);
    Object.assign(this.button, { hidden: !action, textContent: label, ariaLabel: `${label}: ${this.path}`, onclick: action });
    summarise();
  }

  queue() {
    waiting.add(this);
    this.show("waiting", `Waiting · ${size(this.file.size)}`, "Cancel", () => {
      waiting.delete(this);
      this.cancel();
    });
    advance();
  }

  cancel() {
    this.resumable?.terminate(access.credential);
    this.stop("cancelled", "Cancelled");
  }

  stop(state, words) {
    this.show(state, words, "Retry", () => this.queue());
  }

  async send() {
    const control = new AbortController();
    this.measureFrom(0);
    this.show("sending", `Starting · ${size(this.file.size)}`, "Cancel", () => control.abort());
    try {
      await this.checkLimits();
      const job = {
        // A new link counts from the next request on.
        get credential() { return access.credential; },
        get expectsRefusal() { return access.hasExpired; },
        file: this.file, path: this.path, tree: this.path.includes("/") && this.tree, signal: control.signal,
        onProgress: (share) => this.progress(share),
        onResume: (share) => this.measureFrom(share),
        onInterruption: () => { this.status.textContent = "Connection lost · trying again…"; },
      };
      this.finish(await (this.resumable?.run(job) ?? postForm(job)));
    } catch (error) {
      if (control.signal.aborted) this.cancel();
      else this.fail(error);
    }
    advance();
    if (!counts.sending) showStored();
  }

  async checkLimits() {
    await access.ready;
    if (/[^!-~]/.test(access.credential)) throw new Error("the token has a space or a character that no token has");
    const isTooLarge = () => this.file.size > access.allowance?.max_file_size;
    // An application's limit may have changed since it was shown.
    if (isTooLarge() || !access.allowance) await access.refresh();
    if (isTooLarge()) {
      const words = `it is too large: ${size(this.file.size)}, and the most is ${size(access.allowance.max_file_size)}`;
      throw Object.assign(new Error(words), { code: "file_too_large" });
    }
    if (this.file.size + FORM_OVERHEAD > access.allowance?.max_request_size) this.resumable ??= new Resumable(null);
  }

  fail({ code, message }) {
    if (code === "ticket_expired") {
      this.show("paused", "Paused · waiting for a new link", "Cancel", () => this.cancel());
      access.refresh();
    } else if (FINAL_CODES.includes(code)) {
      this.show("failed", `Not uploaded: ${message}`);
    } else {
      this.stop("failed", `Not uploaded: ${message}`);
    }
  }

  measureFrom(share) {
    this.samples = [{ at: performance.now(), share }];
    this.bar.value = share;
  }

  progress(share) {
    const at = performance.now(), total = this.file.size;
    while (this.samples.length > 1 && at - this.samples[1].at > SPEED_WINDOW_MS) this.samples.shift();
    const [first] = this.samples, pace = (share - first.share) / (at - first.at) * 1000;
    this.samples.push({ at, share });
    this.bar.value = share;
    const outlook = pace > 0 ? ` · ${size(pace * total)}/s · ${time((1 - share) / pace)} left` : "";
    this.status.textContent = share < 1 ? `${size(share * total)} of ${size(total)}${outlook}` : "Saving…";
  }

  finish({ event, files: [stored], rejected }) {
    if (!stored) throw new Error(rejected?.[0]?.detail ?? "the server stored no file");
    if (event === "discarded") throw new Error("this server is a test target, and throws uploads away");
    if (access.has("read")) {
      access.attach(this.link, stored.url);
      say(this.link, this.link.href);
    }
    // Without the credential, a copy of the link would open for nobody.
    const canCopy = access.has("read") && !access.needsCredentialToRead;
    this.show("done", `Uploaded · ${size(stored.size)}`, "Copy link", canCopy && (() => this.copy()) || null);
  }

  async copy() {
    try {
      await navigator.clipboard.writeText(this.link.href);
    } catch {
      // A page served over plain HTTP has no clipboard object.
      getSelection().selectAllChildren(this.link);
      if (!document.execCommand("copy")) return;
    }
    this.button.textContent = "Copied";
    setTimeout(() => { this.button.textContent = "Copy link"; }, 1500);
  }
}

function summarise() {
  const parts = [[counts.sending + counts.waiting, "to go"], [counts.done, "uploaded"], [counts.paused, "paused"], [counts.unfinished, "unfinished"], [counts.failed, "failed"], [counts.cancelled, "cancelled"]];
  $("summary").textContent = parts.filter(([count]) => count).map((part) => part.join(" ")).join(" · ");
}

function advance() {
  for (const row of waiting) {
    if (counts.sending >= PARALLEL) break;
    waiting.delete(row);
    row.send();
  }
}

// A ULID. Its time, by the server's clock, places the tree among the other uploads.
function newTreeId() {
  const time = [...(Date.now() + access.skew).toString(32).padStart(10, "0")].map((digit) => parseInt(digit, 32));
  return [...time, ...crypto.getRandomValues(new Uint8Array(16))].map((value) => ULID_DIGITS[value % 32]).join("");
}

async function addEntry(entry, tree) {
  const path = entry.fullPath.replace(/^\//, "");
  try {
    if (entry.isFile) return new Row(await new Promise(entry.file.bind(entry)), path, tree).queue();
    // A folder comes in batches, until an empty one.
    const reader = entry.createReader();
    for (let batch; (batch = await new Promise(reader.readEntries.bind(reader))).length;) {
      for (const child of batch) await addEntry(child, tree);
    }
  } catch (error) {
    new Row(null, path).show("failed", `Not read: ${error.message}`);
  }
}

for (const id of ["files", "folder"]) {
  $(`pick-${id}`).onclick = () => $(id).click();
  $(id).onchange = () => {
    const tree = newTreeId();
    for (const file of $(id).files) new Row(file, file.webkitRelativePath || file.name, tree).queue();
    $(id).value = "";
  };
}
addEventListener("dragover", (event) => {
  event.preventDefault();
  $("drop").classList.add("over");
});
addEventListener("dragleave", () => $("drop").classList.remove("over"));
addEventListener("drop", (event) => {
  event.preventDefault();
  $("drop").classList.remove("over");
  for (const item of event.dataTransfer.items) {
    const entry = item.webkitGetAsEntry(), file = item.getAsFile();
    if (entry) addEntry(entry, newTreeId());
    else if (file) new Row(file, file.name).queue();
  }
});
access.addEventListener("change", () => {
  if (access.allowance) [...paused].forEach((row) => row.queue());
});
addEventListener("beforeunload", (event) => {
  if (counts.sending || counts.paused) event.preventDefault();
});

// A page cannot open a file again by itself.
for (const key of unlessDenied(() => Object.keys(localStorage)) ?? []) {
  if (!key.startsWith(KEY_PREFIX)) continue;
  const [path, bytes] = JSON.parse(key.slice(KEY_PREFIX.length)), row = new Row(null, path);
  row.claim(key);
  row.show("unfinished", `Unfinished · ${size(bytes)} · choose it again to carry on`, "Discard", () => {
    row.resumable.terminate(access.credential);
    owners.delete(key);
    row.remove();
  });
}
