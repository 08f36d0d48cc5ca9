// The upload page's requests: a form for a small file, and tus for a large one. It knows no element.
import { refusal } from "./words.js";

const FIRST_CHUNK = 64 << 10, CHUNK = 64 << 20, SILENCE_MS = 30_000, MAX_RETRY_MS = 8000;
const PASSING_STATUSES = [408, 423, 429, 502, 503, 504], PASSING_CODES = ["offset_mismatch", "upload_taken_over", "incomplete_body"];
// Any failure of a HEAD that might pass is a 423. These seldom do without the operator.
const LASTING_CODES = ["storage_failed", "internal_error", "no_space", "path_conflict"];

// Gives the reply, or null if the connection failed or fell silent. URLs are relative,
// so that the page works below a proxy's path.
export function send({ credential, signal }, method, url, { headers, body, onProgress, patience } = {}) {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const request = new XMLHttpRequest();
    let timer;
    const watch = () => {
      clearTimeout(timer);
      if (patience) timer = setTimeout(() => request.abort(), patience);
    };
    request.open(method, url);
    if (credential) request.setRequestHeader("Authorization", `Bearer ${credential}`);
    for (const header of Object.entries(headers ?? {})) request.setRequestHeader(...header);
    request.upload.onprogress = (event) => {
      watch();
      onProgress?.(event);
    };
    request.onloadend = () => {
      clearTimeout(timer);
      if (signal?.aborted) reject(signal.reason);
      else resolve(request.status ? replyOf(request) : null);
    };
    if (signal) signal.onabort = () => request.abort();
    watch();
    request.send(body);
  });
}

function replyOf(request) {
  const { status, statusText, responseText: text } = request;
  const reply = { status, statusText, text, header: (name) => request.getResponseHeader(name) };
  try {
    return { ...reply, json: JSON.parse(text) };
  } catch {
    return reply;
  }
}

// The files of one folder name the same tree, which the server then keeps.
const endpoint = ({ tree }) => tree ? `files/?keep-tree=${tree}` : "files/";

// Both ways to upload give the receipt, or fail with words to show.
export async function postForm(job) {
  const body = new FormData(), headers = { "Forebay-Reply": "receipt" };
  body.append("file", job.file, job.path);
  const reply = await send(job, "POST", endpoint(job), { headers, body, onProgress: ({ loaded, total }) => job.onProgress(total ? loaded / total : 0) });
  if (!reply) throw new Error("the connection failed, or the file could not be read");
  if (reply.status >= 300 || !reply.json?.files) throw refusal(reply);
  return reply.json;
}

// A browser may deny its storage. Uploads then resume only while the page is open.
export function unlessDenied(use) {
  try {
    return use();
  } catch {
    return null;
  }
}

const sendTus = (job, method, url, { headers, ...rest } = {}) =>
  send(job, method, url, { ...rest, headers: { "Tus-Resumable": "1.0.0", ...headers }, patience: SILENCE_MS });
const base64 = (text) => btoa(String.fromCharCode(...new TextEncoder().encode(text)));

// A tus upload. Its URL is remembered under `key`, if it has one, until it is finished or terminated.
export class Resumable {
  constructor(key) {
    this.key = key;
    this.url = key && unlessDenied(() => localStorage.getItem(key));
  }

  remember(url) {
    this.url = url;
    if (this.key) unlessDenied(() => url ? localStorage.setItem(this.key, url) : localStorage.removeItem(this.key));
  }

  // If this does not get through, the upload expires.
  terminate(credential) {
    if (this.url) sendTus({ credential }, "DELETE", this.url).catch(() => {});
    this.remember(null);
  }

  async run(job) {
    this.isConfirmed = false;
    for (this.failures = 0; ; this.failures++) {
      const reply = await this.attempt(job);
      if (reply?.json?.files) {
        this.remember(null);
        return reply.json;
      }
      // With these the server has no such upload any more.
      if ([404, 415].includes(reply?.status)) this.remember(null);
      if (reply && !PASSING_STATUSES.includes(reply.status) && !PASSING_CODES.includes(reply.json?.code)) throw refusal(reply);
      job.onInterruption();
      await new Promise((resolve) => {
        job.signal.onabort = resolve;
        setTimeout(resolve, Math.min(500 * 2 ** this.failures, MAX_RETRY_MS));
      });
    }
  }

  // Goes on from the server's offset. Gives the reply with the receipt, or the first that failed.
  async attempt(job) {
    const { file } = job, isGood = (reply) => reply?.status < 300;
    let reply = await this.find(job);
    if (!isGood(reply)) return reply;
    this.isConfirmed = true;
    const offsetNow = () => Number(reply.header("Upload-Offset"));
    job.onResume(offsetNow() / file.size);
    // A browser often loses a refusal that comes while it is still sending, so the first chunk is small.
    for (let offset, length = FIRST_CHUNK; (offset = offsetNow()) < file.size; length = job.expectsRefusal ? FIRST_CHUNK : CHUNK) {
      const body = file.slice(offset, offset + length);
      await body.slice(0, 1).arrayBuffer().catch(() => {
        throw new Error("the file has changed, or can no longer be read");
      });
      reply = await sendTus(job, "PATCH", this.url, {
        headers: { "Content-Type": "application/offset+octet-stream", "Upload-Offset": offset },
        body,
        onProgress: ({ loaded }) => job.onProgress((offset + loaded) / file.size),
      });
      if (!isGood(reply)) return reply;
      if (!(offsetNow() > offset)) throw new Error("the server's reply has no new offset");
      this.failures = 0;
    }
    return sendTus(job, "GET", this.url);
  }

  // Asks for the upload's offset, or creates it.
  async find(job) {
    if (this.url) {
      const reply = await sendTus(job, "HEAD", this.url);
      if (!reply || reply.status < 300) return reply;
      if (reply.status === 423) {
        const worded = await sendTus(job, "POST", this.url, { headers: { "X-HTTP-Method-Override": "HEAD" } });
        if (LASTING_CODES.includes(worded?.json?.code)) throw refusal(worded);
        return worded;
      }
      // One from an earlier visit may have expired, or be another ticket's.
      if (this.isConfirmed || ![403, 404].includes(reply.status)) {
        // The reply to a HEAD has no words.
        const worded = await sendTus(job, "GET", this.url);
        return worded?.status === reply.status ? worded : reply;
      }
    }
    const { file, path } = job, metadata = { filename: file.name, filetype: file.type, relativePath: path === file.name ? "" : path };
    const pairs = Object.entries(metadata).filter(([, value]) => value).map(([key, value]) => `${key} ${base64(value)}`);
    const reply = await sendTus(job, "POST", endpoint(job), { headers: { "Upload-Length": file.size, "Upload-Metadata": pairs.join(",") } });
    if (reply?.status === 201) this.remember(`resumable/${reply.header("Location").split("/").pop()}`);
    return reply;
  }
}
