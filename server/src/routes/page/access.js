// The visitor's credential, and what the server says that it allows.
import { send, unlessDenied } from "./transfer.js";
import { $, date, refusal, say, size } from "./words.js";

export const KEY_PREFIX = `forebay ${location.pathname} `;
const TYPING_MS = 300, NO_LIMIT = 2 ** 40, LONGEST_TIMER_MS = 2 ** 31 - 1;
const EXPIRED = "This link has expired. Paste a new one above to carry on.";
const settings = document.documentElement.dataset, hasPublicLinks = settings.links === "public";

const tokenIn = (url) => [url.hash, url.search].map((part) => new URLSearchParams(part.slice(1)).get("token")).find(Boolean);

// It sends "change" when it has heard from the server about a new credential.
class Access extends EventTarget {
  // Null while the server has not said.
  allowance = null;
  // How far the server's clock is ahead.
  skew = 0;
  hasExpired = false;

  get credential() {
    const typed = $("token").value.trim();
    return (/^https?:/.test(typed) && unlessDenied(() => tokenIn(new URL(typed)))) || typed;
  }

  has(right) {
    return (right === "read" && hasPublicLinks) || Boolean(this.allowance?.rights.includes(right));
  }

  get needsCredentialToRead() {
    return !hasPublicLinks && Boolean(this.credential);
  }

  refresh() {
    return this.ready = this.ask(this.credential);
  }

  async ask(credential) {
    const reply = /[^!-~]/.test(credential) ? null : await send({ credential }, "GET", "files/?access", { patience: 10_000 });
    if (credential !== this.credential) return;
    this.allowance = reply?.status === 200 && reply.json?.rights ? reply.json : null;
    this.skew = Date.parse(reply?.header("Date")) - Date.now() || 0;
    const failure = reply?.status >= 400 ? refusal(reply) : null;
    this.hasExpired = failure?.code === "ticket_expired";
    say($("notice"), this.hasExpired ? EXPIRED : failure?.message);
    say($("limits"), this.allowance && this.describe());
    clearTimeout(this.expiry);
    const left = (this.allowance?.exp ?? Infinity) * 1000 - Date.now() - this.skew;
    if (left < LONGEST_TIMER_MS) this.expiry = setTimeout(() => this.refresh(), Math.max(left, 1000));
  }

  describe() {
    const { max_file_size: most, types, extensions, exp, path } = this.allowance;
    const kinds = [...types.map((type) => type.replace(/\/\*$/, "")), ...extensions.map((extension) => `.${extension}`)];
    return [
      path && "One file",
      most < NO_LIMIT && `Up to ${size(most)} each`,
      kinds.length > 0 && `Only ${kinds.join(", ")}`,
      exp && exp < NO_LIMIT && `This link expires ${date(exp * 1000)}`,
    ].filter(Boolean).join(" · ");
  }

  // The tab keeps it for a reload.
  async change() {
    unlessDenied(() => sessionStorage.setItem(KEY_PREFIX, this.credential));
    await this.refresh();
    this.dispatchEvent(new Event("change"));
  }

  // Makes `link` open `url`. A credential is added only at the click, so that it is not copied with the link.
  attach(link, url) {
    link.href = url;
    link.onclick = link.onauxclick = (event) => {
      if (!this.needsCredentialToRead || event.button > 1) return;
      event.preventDefault();
      const href = `${link.href}?token=${encodeURIComponent(this.credential)}`;
      Object.assign(document.createElement("a"), { href, download: "" }).click();
    };
  }
}

export const access = new Access();

// A link may bring the credential, which then leaves the address bar.
function takeCredential() {
  const given = tokenIn(location);
  if (given) {
    $("token").value = given;
    history.replaceState(null, "", location.pathname);
  }
  access.change();
}

let typing;
$("token").value = unlessDenied(() => sessionStorage.getItem(KEY_PREFIX)) ?? "";
$("token").onfocus = () => $("token").select();
$("token").oninput = () => {
  clearTimeout(typing);
  typing = setTimeout(() => access.change(), TYPING_MS);
};
addEventListener("hashchange", takeCredential);
$("access").hidden = settings.credential === "unused";
if (settings.credential === "optional") $("access-label").append(" (optional)");
takeCredential();
