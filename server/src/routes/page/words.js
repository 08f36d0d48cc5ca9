// Sizes, times and refusals in a visitor's words. All of it goes into textContent, and nowhere else.
const MAX_WORDS = 500;

export const $ = (id) => document.getElementById(id);

export function say(element, words) {
  element.textContent = words ?? "";
  element.hidden = !words;
}

export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(bytes, 1)) / 3)), value = bytes / 1000 ** power;
  return `${value.toFixed(power && value < 100 ? 1 : 0)}\u00a0${["B", "kB", "MB", "GB", "TB"][power]}`;
}

export function time(seconds) {
  if (seconds < 90) return `${Math.ceil(seconds)}\u00a0s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)}\u00a0min` : `${(seconds / 3600).toFixed(1)}\u00a0h`;
}

export const date = (when) => new Date(when).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });

const BY_CODE = {
  file_too_large: "it is larger than this server takes",
  request_too_large: "it is larger than you may upload here",
  type_not_allowed: "files of this kind are not taken here",
  no_space: "the server has no room left",
  ticket_expired: "the link has expired",
  application_unavailable: "the site is not answering; try again in a moment",
  too_many_client_connections: "too many uploads are running from your network",
};

// An application may refuse in JSON of its own, or in any text.
export function refusal({ status, statusText, json, text }) {
  const said = [json?.detail, json?.message, json?.error, text].find((words) => typeof words === "string" && words.trim());
  const isOwn = json?.status === status && Object.hasOwn(BY_CODE, json.code);
  const words = isOwn ? BY_CODE[json.code] : said?.trim().slice(0, MAX_WORDS);
  return Object.assign(new Error(words ?? `the server answered ${status} ${statusText}`), { code: json?.code });
}
